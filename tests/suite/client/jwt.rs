//! Client assertions, checked by another library than the one that signs them.

use aws_lc_rs::{
    encoding::AsDer,
    rsa::KeySize,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair, RsaKeyPair},
};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use ring::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use serde_json::Value;
use tower_oauth::{SigningAlgorithm, SigningKey, TokenSource};

use crate::fixture::{
    encodings::utf16,
    keys::{p256_key, parts, pem},
    *,
};

fn certificate() -> rcgen::Certificate {
    rcgen::generate_simple_self_signed(["client".into()]).unwrap().cert
}

/// The header and the claims of the last assertion, once its signature is verified.
fn verified(
    provider: &Provider,
    algorithm: &'static dyn VerificationAlgorithm,
    public: &[u8],
) -> [Value; 2] {
    let jwt = provider.last_token_request().field("client_assertion").unwrap();
    let (signed, signature) = jwt.rsplit_once('.').unwrap();
    let decode = |part| URL_SAFE_NO_PAD.decode(part).unwrap();
    UnparsedPublicKey::new(algorithm, public)
        .verify(signed.as_bytes(), &decode(signature))
        .unwrap();
    parts(&jwt)
}

#[tokio::test]
async fn every_key_format_and_algorithm_signs() {
    use SigningAlgorithm::*;
    const PKCS8_RSA_PREAMBLE: usize = 26;
    let rsa = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
    let (rsa_der, rsa_public) = (rsa.as_der().unwrap(), rsa.public_key().as_ref());
    let ec = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let (sec1, ec_public) = (ec.private_key().as_der().unwrap(), ec.public_key().as_ref());
    let ed = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();

    let cases: [(_, _, _, &'static dyn VerificationAlgorithm, _); 5] = [
        (
            pem("PRIVATE KEY", rsa_der.as_ref()),
            Rs256,
            "RS256",
            &signature::RSA_PKCS1_2048_8192_SHA256,
            rsa_public,
        ),
        (
            pem("RSA PRIVATE KEY", &rsa_der.as_ref()[PKCS8_RSA_PREAMBLE..]),
            Ps256,
            "PS256",
            &signature::RSA_PSS_2048_8192_SHA256,
            rsa_public,
        ),
        (
            pem("PRIVATE KEY", ec.to_pkcs8v1().unwrap().as_ref()),
            Es256,
            "ES256",
            &signature::ECDSA_P256_SHA256_FIXED,
            ec_public,
        ),
        (
            pem("EC PARAMETERS", b"curve") + &pem("EC PRIVATE KEY", sec1.as_ref()),
            Es256,
            "ES256",
            &signature::ECDSA_P256_SHA256_FIXED,
            ec_public,
        ),
        (ed.serialize_pem(), EdDsa, "EdDSA", &signature::ED25519, ed.public_key_raw()),
    ];
    for (text, algorithm, name, verifier, public) in cases {
        let saves = [
            text.clone().into_bytes(),
            format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
            utf16(&text, u16::to_le_bytes),
            format!("Bag Attributes\n{}{text}{}", certificate().pem(), certificate().pem()).into(),
            text.replace('\n', "\n    ").into(),
            text.replace('\n', "\\n").into(),
            text.replace('\n', " ").into(),
            format!("'{text}'").into(),
            STANDARD.encode(&text).into(),
        ];
        for saved in saves {
            let (provider, key) = (lenient(), SigningKey::from_pem(&saved).unwrap());
            let oauth =
                oauth(&provider).private_key_jwt(ID, key.with_algorithm(algorithm).unwrap());
            manager(oauth).token().await.unwrap();
            let [header, claims] = verified(&provider, verifier, public);
            assert_eq!(header, serde_json::json!({ "alg": name, "typ": "JWT" }));
            assert_eq!([&claims["iss"], &claims["sub"], &claims["aud"]], [ID, ID, TOKEN_URL]);
        }
    }
}

#[tokio::test]
async fn each_attempt_has_a_fresh_short_lived_assertion() {
    let (provider, pair) = (lenient(), p256_key());
    let own = rcgen::CertificateParams::default().self_signed(&pair).unwrap();
    let key = SigningKey::from_pem(pair.serialize_pem()).unwrap().with_key_id("k1");
    // A bundle with the CA first.
    let key = key.with_certificate(certificate().pem() + &own.pem()).unwrap();
    assert_eq!(format!("{key:?}"), r#"SigningKey { algorithm: Es256, key_id: Some("k1"), .. }"#);
    let oauth =
        oauth(&provider).private_key_jwt(ID, key).assertion_audience("issuer").build().unwrap();

    let mut ids = Vec::new();
    for _ in 0..2 {
        oauth.fetch().await.unwrap();
        let [header, claims] =
            verified(&provider, &signature::ECDSA_P256_SHA256_FIXED, pair.public_key_raw());
        let thumbprint =
            URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, own.der()));
        assert_eq!(
            [&header["kid"], &header["x5t#S256"], &claims["aud"]],
            ["k1", &thumbprint, "issuer"]
        );
        assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), 65);
        ids.push(claims["jti"].as_str().unwrap().to_owned());
    }
    assert_ne!(ids[0], ids[1]);
}

#[test]
fn an_unfit_key_gets_an_error_that_says_why() {
    let pair = p256_key();
    let legacy = pem("RSA PRIVATE KEY", b"x").replacen(
        '\n',
        "\nProc-Type: 4,ENCRYPTED\nDEK-Info: AES-128-CBC,00\n\n",
        1,
    );
    let cases = [
        (pem("ENCRYPTED PRIVATE KEY", b"x"), "is encrypted"),
        (legacy, "is encrypted"),
        (pair.public_key_pem(), "is a public key"),
        (certificate().pem(), "only a certificate"),
        (pem("OPENSSH PRIVATE KEY", b"x"), "OpenSSH"),
        (pair.serialize_pem()[..100].to_owned(), "cut short"),
        (
            rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap().serialize_pem(),
            "unsupported type",
        ),
        (r#"{"d":"AQAB","kty":"RSA","n":"AQAB"}"#.to_owned(), "is a JWK"),
        ("client.pem".to_owned(), "contents of a PEM file"),
    ];
    for (text, problem) in cases {
        assert_says(&SigningKey::from_pem(text).unwrap_err(), &[problem]);
    }
    let key = SigningKey::from_pem(pair.serialize_pem()).unwrap();
    assert_says(
        &key.clone().with_algorithm(SigningAlgorithm::Ps256).unwrap_err(),
        &["for ES256, not PS256"],
    );
    let foreign = key.clone().with_certificate(certificate().pem()).unwrap_err();
    assert_says(&foreign, &["no certificate", "for this key"]);
    assert_says(&key.with_certificate("").unwrap_err(), &["CERTIFICATE"]);
}

#[tokio::test]
async fn a_refused_assertion_gets_a_hint_if_the_clocks_are_far_apart() {
    let (key, now) =
        (SigningKey::from_pem(p256_key().serialize_pem()).unwrap(), std::time::SystemTime::now());
    for (date, signs, hints) in [
        (now + secs(600), true, true),
        (now - secs(600), true, true),
        (now, true, false),
        (now + secs(600), false, false),
    ] {
        let provider = Provider::new();
        provider.answer_next(
            Answer::new(401, r#"{"error":"invalid_client"}"#)
                .header("date", httpdate::fmt_http_date(date)),
        );
        let oauth = if signs {
            oauth(&provider).private_key_jwt(ID, key.clone())
        } else {
            oauth(&provider)
        };
        assert_eq!(manager(oauth).token().await.unwrap_err().to_string().contains("clock"), hints);
    }
}
