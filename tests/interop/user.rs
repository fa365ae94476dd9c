//! A user who signs in at oidc-provider, by the device flow.

use bytes::Bytes;
use http_body_util::Full;
use serde_json::Value;

use crate::support::*;

pub const APP: &str = "app";
pub const APP_SECRET: &str = "app-secret";

pub async fn post_form(url: String, form: String) -> Value {
    let mut request = post(url, Full::new(Bytes::from(form)));
    let content_type = "application/x-www-form-urlencoded".parse().unwrap();
    request.headers_mut().insert("content-type", content_type);
    let response = http_client().request(request).await.unwrap();
    let (status, body) = (response.status(), body_of(response).await);
    assert_eq!(status, 200, "{body:?}");
    serde_json::from_slice(&body).unwrap()
}

pub const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";

/// Has a person approve the client whose form fields these are, and returns the device code.
pub async fn approved_device_code(issuer: &str, client: &str) -> String {
    let device =
        post_form(format!("{issuer}/device/auth"), format!("{client}&scope=openid+offline_access"))
            .await;
    let [user_code, code] = ["user_code", "device_code"].map(|name| device[name].as_str().unwrap());
    post_form(format!("{issuer}/person"), format!("answer=approve&user_code={user_code}")).await;
    code.to_owned()
}

/// Signs in to [`APP`], and returns the first refresh token.
pub async fn sign_in(issuer: &str) -> String {
    let client = format!("client_id={APP}&client_secret={APP_SECRET}");
    let code = approved_device_code(issuer, &client).await;
    let form = format!("{client}&grant_type={DEVICE_GRANT}&device_code={code}");
    let tokens = post_form(format!("{issuer}/oauth/token"), form).await;
    tokens["refresh_token"].as_str().unwrap().to_owned()
}
