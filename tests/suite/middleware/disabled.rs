//! `OAuthLayer::disabled`.

use std::sync::Mutex;

use http::Request;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{ErrorKind, OAuthLayer};

use crate::fixture::{logs::Log, *};

#[tokio::test]
async fn every_request_passes_once_and_untouched_whatever_setters_were_called() {
    let layers = [
        OAuthLayer::disabled(),
        OAuthLayer::disabled().only_for(API).unwrap(),
        OAuthLayer::disabled().allow_cleartext().replay_limit(1).refused_when(|_, _| true),
    ];
    let log = Log::capture();
    for layer in layers {
        for uri in [API, "http://api.test/", "http://127.0.0.1/", "/only/a/path"] {
            let seen = Mutex::new(Vec::new());
            let api = service_fn(|request: Request<String>| {
                seen.lock().unwrap().push(request.headers().clone());
                async { Ok::<_, BoxError>(reply(401, "")) }
            });
            let request = Request::get(uri).header("grpc-timeout", "1S").body(String::new());
            let request = request.unwrap();
            let responses = [
                layer.layer(api).oneshot(request.clone()).await,
                layer.clone().without_retry().layer(api).oneshot(request.clone()).await,
                layer.clone().clone_bodies_checked().layer(api).oneshot(request.clone()).await,
            ];
            assert_eq!(responses.map(|it| it.unwrap().status()), [401; 3], "{uri}");
            assert_eq!(*seen.lock().unwrap(), [(); 3].map(|()| request.headers().clone()), "{uri}");
        }
        assert_eq!(layer.tokens().stats(), Default::default());
        assert_eq!(format!("{layer:?}"), "OAuthLayer(disabled)");
    }
    assert_eq!(log.text(), "");
}

#[tokio::test(start_paused = true)]
async fn its_manager_has_no_token_and_can_be_flushed() {
    let layer = OAuthLayer::disabled();
    for _ in 0..2 {
        finishes(layer.tokens().flush()).await;
        let error = layer.tokens().token().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert_says(&error, &["disabled"]);
    }
    assert_eq!(layer.tokens().stats().expires_in, None);
}

#[cfg(feature = "tonic")]
#[tokio::test]
async fn a_tonic_client_has_one_type_with_auth_on_and_off() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

    let rig = Rig::new();
    let server = grpc::GrpcServer::start(&rig.provider);
    let unauthenticated = Some(tonic::Code::Unauthenticated);
    for (layer, code) in [(rig.layer, None), (OAuthLayer::disabled(), unauthenticated)] {
        let mut client = HealthClient::new(layer.layer(server.channel()));
        let status = client.check(HealthCheckRequest::default()).await.err();
        assert_eq!(status.map(|status| status.code()), code);
    }
    assert_eq!(rig.provider.state().api_calls, 2);
}

#[cfg(feature = "reqwest-middleware")]
#[tokio::test]
async fn reqwests_requests_pass_once_and_without_a_token() {
    use crate::fixture::reqwest_api::{Api, WAYS, get_request};

    for way in WAYS {
        let (api, request) = (Api::answering(&[401]), get_request("http://api.test"));
        assert_eq!(api.call(way, &OAuthLayer::disabled(), request).await.unwrap(), 401);
        assert_eq!(api.authorizations(), [""]);
    }
}
