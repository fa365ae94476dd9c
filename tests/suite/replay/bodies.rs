//! Sending each kind of body twice.

use std::{
    any::TypeId,
    convert::Infallible,
    fmt::Debug,
    io,
    panic::AssertUnwindSafe,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, Either, Empty, Full, StreamBody, combinators::BoxBody};
use hyper::body::Incoming;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tower::{BoxError, Layer, Service, ServiceExt, service_fn};
use tower_oauth::{OAuthLayer, ReplayBody};

use crate::fixture::*;

async fn echo<B>(rig: &Rig, layer: &OAuthLayer, body: B) -> Result<Bytes, u16>
where
    B: ReplayBody + Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let client = layer.layer(rig.provider.in_process());
    let response = client.oneshot(post(format!("{API}/echo"), body)).await.unwrap();
    match response.status().as_u16() {
        200 => Ok(body_of(response).await),
        status => Err(status),
    }
}

#[tokio::test]
async fn the_usual_bodies_need_no_setting() {
    async fn check<B>(body: B, expected: &[u8])
    where
        B: ReplayBody + Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        let rig = Rig::stale().await;
        assert_eq!(echo(&rig, &rig.layer, body).await.unwrap(), expected);
    }
    let chunks = || stream::<io::Error>([data("a"), data(""), data("bc")]);
    let large = vec![7; 5 << 20];
    check(Full::<Bytes>::from(large.clone()), &large).await;
    check(Empty::<Bytes>::new(), b"").await;
    check("abc".to_owned(), b"abc").await;
    check(chunks(), b"abc").await;
    check(chunks().boxed_unsync(), b"abc").await;
    check(BoxBody::<Bytes, Infallible>::default(), b"").await;
    check(Either::<Full<Bytes>, _>::Right(chunks()), b"abc").await;
    #[cfg(feature = "axum")]
    check(axum::body::Body::new(chunks()), b"abc").await;
}

#[tokio::test]
async fn past_the_limit_the_401_comes_back_and_the_next_call_works() {
    // Tiny frames show that the limit counts bytes, and not what each frame costs to keep.
    let size = few_or_all(8, 1) as usize;
    let bytes = |count: usize| {
        let frame = move |at: usize| data(&b"xxxxxxxx"[..size.min(count - at)]);
        stream::<io::Error>((0..count).step_by(size).map(frame))
    };
    let rig = Rig::stale().await;
    assert_eq!(echo(&rig, &rig.layer, bytes(1 << 20)).await.unwrap().len(), 1 << 20);
    for (layer, too_many) in
        [(rig.layer.clone(), (1 << 20) + 1), (rig.layer.clone().replay_limit(9), 10)]
    {
        rig.provider.revoke_access_tokens();
        assert_eq!(echo(&rig, &layer, bytes(too_many)).await, Err(401));
        assert_eq!(echo(&rig, &layer, bytes(too_many)).await.unwrap().len(), too_many);
    }
}

#[tokio::test]
async fn after_the_source_failed_the_401_comes_back() {
    let rig = Rig::new();
    let api = service_fn(|request: Request<BoxBody<Bytes, io::Error>>| async {
        assert_says(&request.into_body().collect().await.unwrap_err(), &["disk"]);
        Ok::<_, BoxError>(reply(401, "the first"))
    });
    let body = stream([data("a"), Err(io::Error::other("disk")), data("b")]);
    let response = rig.layer.layer(api).oneshot(post(API, body)).await.unwrap();
    assert_eq!(body_of(response).await, "the first");
    assert_eq!(rig.tokens.token().await.unwrap().secret(), "at-2");
}

#[tokio::test]
async fn a_known_size_stays_known() {
    let sizes = Mutex::new(Vec::new());
    let api = service_fn(|request: Request<BoxBody<Bytes, Infallible>>| async {
        sizes.lock().unwrap().push(request.body().size_hint().exact());
        request.into_body().collect().await?;
        Ok::<_, BoxError>(reply(401, ""))
    });
    Rig::new().layer.layer(api).oneshot(post(API, Full::from("abc").boxed())).await.unwrap();
    assert_eq!(*sizes.lock().unwrap(), [Some(3); 2]);
}

#[tokio::test]
async fn any_body_that_is_clone_can_be_cloned() {
    for text in ["abc", ""] {
        let rig = Rig::stale().await;
        let body = http_body_util::Limited::new(Full::<Bytes>::from(text), 10);
        let request = post(format!("{API}/echo"), body);
        let checked = rig.layer.clone().clone_bodies_checked().layer(rig.provider.in_process());
        assert_eq!(body_of(checked.oneshot(request.clone()).await.unwrap()).await, text);

        rig.provider.revoke_access_tokens();
        #[expect(deprecated)]
        let unchecked = rig.layer.clone_bodies().layer(rig.provider.in_process());
        assert_eq!(body_of(unchecked.oneshot(request).await.unwrap()).await, text);
    }
}

/// Its clones read one stream, as octocrab's do.
#[derive(Clone)]
struct SharedStream(Arc<Mutex<BoxBody<Bytes, Infallible>>>);

impl Body for SharedStream {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Pin::new(&mut *self.0.lock().unwrap()).poll_frame(cx)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().unwrap().size_hint()
    }
}

#[tokio::test]
async fn a_clone_that_shares_its_stream_is_not_sent() {
    for is_read in [true, false] {
        for body in [Full::from("abc").boxed(), stream([data("a"), data("bc")])] {
            let (rig, attempts) = (Rig::new(), Mutex::new(0));
            let api = service_fn(|request: Request<SharedStream>| async {
                *attempts.lock().unwrap() += 1;
                if is_read {
                    request.into_body().collect().await?;
                }
                Ok::<_, BoxError>(reply(401, ""))
            });
            let request = post(API, SharedStream(Mutex::new(body).into()));
            let response = rig.layer.clone_bodies_checked().layer(api).oneshot(request).await;
            assert_eq!(response.unwrap().status(), 401);
            assert_eq!(attempts.into_inner().unwrap(), 1);
        }
    }
}

#[tokio::test]
async fn a_proxy_forwards_incoming_bodies_with_the_retry_off() {
    let rig = Rig::stale().await;
    let upstream = rig.provider.serve().await;
    let (client, url) = (rig.layer.without_retry().layer(http_client()), upstream.url("/echo"));
    let proxy = Server::start(move |request: Request<Incoming>| {
        client.clone().oneshot(post(&url, request.into_body()))
    })
    .await;
    for (status, body) in [(401, "refused"), (200, "abc")] {
        let response = http_client().request(post(proxy.url("/"), "abc".to_owned())).await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(body_of(response).await, body);
    }
}

#[tokio::test]
async fn the_future_is_send_although_the_body_has_a_boxed_error() {
    let rig = Rig::stale().await;
    let server = rig.provider.serve().await;
    let mut client = rig.layer.layer(http_client());
    let request = post(server.url("/echo"), stream::<BoxError>([data("abc")]));
    let call = tokio::spawn(async move { client.ready().await?.call(request).await });
    assert_eq!(body_of(call.await.unwrap().unwrap()).await, "abc");
}

/// What a server got of one attempt: its bytes and trailers, or `None` if it was broken off.
type Upload = Option<(Bytes, Option<HeaderMap>)>;

/// Reads a body to its end, and drops `signal` after so many frames.
async fn receive(mut body: Incoming, frames: usize, signal: oneshot::Sender<()>) -> Upload {
    let (mut bytes, mut signal) = (Vec::new(), Some(signal));
    for read in 0.. {
        signal.take_if(|_| read == frames);
        let Some(frame) = body.frame().await else { break };
        match frame.ok()?.into_data() {
            Ok(data) => bytes.extend_from_slice(&data),
            Err(trailers) => return Some((bytes.into(), trailers.into_trailers().ok())),
        }
    }
    Some((bytes.into(), None))
}

/// Refuses `at-1` after reading `frames_before_401` frames. It reads every body to its end, as a
/// server that wants to keep the connection does, and reports what came.
async fn upload_server(
    frames_before_401: usize,
) -> (Server, mpsc::UnboundedReceiver<(String, Upload)>) {
    let (report, reports) = mpsc::unbounded_channel();
    let server = Server::start(move |request: Request<Incoming>| {
        let report = report.clone();
        async move {
            let token = bearer(request.headers()).unwrap().to_owned();
            let refuses = token == "at-1";
            let (answer, may_answer) = oneshot::channel();
            let upload = receive(request.into_body(), frames_before_401, answer);
            let rest = tokio::spawn(async move { report.send((token, upload.await)) });
            let _ = may_answer.await;
            if !refuses {
                rest.await??;
            }
            Ok(reply(if refuses { 401 } else { 200 }, ""))
        }
    })
    .await;
    (server, reports)
}

/// The first attempt must end, which frees its connection, and never as a complete, shorter body.
async fn upload_through_a_401<E>(http2: bool, frames_before_401: usize, tail: Bytes)
where
    E: Into<BoxError> + Debug + Send + Sync + 'static,
{
    let rig = Rig::new();
    let (server, mut reports) = upload_server(frames_before_401).await;
    let (feed, frames) = mpsc::unbounded_channel::<Result<Frame<Bytes>, E>>();
    let hyper = Client::builder(TokioExecutor::new()).http2_only(http2).build_http();
    let mut request =
        post(server.url("/"), StreamBody::new(UnboundedReceiverStream::new(frames)).boxed());
    request.headers_mut().insert("trailer", "x-sum".parse().unwrap());
    // hyper's HTTP/1.1 server never hands over trailers that come after it has answered, so a first
    // attempt that runs to its end would look unfinished.
    let runs_on = TypeId::of::<E>() == TypeId::of::<Infallible>() && frames_before_401 <= 1;
    let trailers = HeaderMap::from_iter([("x-sum".parse().unwrap(), 42.into())]);
    let trailers = Some(trailers).filter(|_| http2 || !runs_on);

    let upload = async {
        feed.send(data("head")).unwrap();
        while frames_before_401 <= 1 && rig.provider.token_requests() < 2 {
            tokio::time::sleep(millis(1)).await;
        }
        tail.chunks(16 << 10).for_each(|chunk| feed.send(data(tail.slice_ref(chunk))).unwrap());
        trailers
            .iter()
            .for_each(|trailers| feed.send(Ok(Frame::trailers(trailers.clone()))).unwrap());
        drop(feed);
    };
    let mut client = rig.layer.layer(hyper);
    let call = client.ready().await.unwrap().call(request);
    let (response, ()): (Result<Response<Incoming>, _>, ()) =
        finishes(async { tokio::join!(call, upload) }).await;
    assert_eq!(response.unwrap().status(), 200);

    let whole = Some((Bytes::from([b"head", &tail[..]].concat()), trailers));
    for _ in 0..2 {
        let (token, upload) = finishes(reports.recv()).await.unwrap();
        assert!(
            upload == whole || (token == "at-1" && upload.is_none()),
            "{token}, http2: {http2}"
        );
    }
}

#[tokio::test]
async fn a_stream_is_replayed_whether_the_401_comes_before_during_or_after_it() {
    for http2 in [false, true] {
        for frames_before_401 in [0, 1, usize::MAX] {
            let tail: Bytes = (0..200_000).map(|n| n as u8).collect();
            upload_through_a_401::<BoxError>(http2, frames_before_401, tail.clone()).await;
            upload_through_a_401::<Infallible>(http2, frames_before_401, tail).await;
        }
    }
}

#[tokio::test]
async fn after_an_early_401_the_rest_of_the_stream_may_be_any_size() {
    for http2 in [false, true] {
        upload_through_a_401::<BoxError>(http2, 0, vec![1; 16 << 20].into()).await;
        upload_through_a_401::<Infallible>(http2, 0, vec![1; 16 << 20].into()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_first_attempt_that_is_never_read_again_does_not_hold_the_second_up() {
    let (rig, abandoned) = (Rig::new(), Mutex::new(None));
    let api = service_fn(|request: Request<BoxBody<Bytes, Infallible>>| async {
        if bearer(request.headers()) == Some("at-1") {
            *abandoned.lock().unwrap() = Some(request.into_body());
            return Ok(reply(401, ""));
        }
        rig.provider.clone().handle(request).await
    });
    let body = stream((0..100).map(|_| data(vec![1; 100])));
    let client = rig.layer.clone().replay_limit(1000).layer(api);
    let response = finishes(client.oneshot(post(format!("{API}/echo"), body))).await.unwrap();
    assert_eq!(body_of(response).await.len(), 10_000);

    let abandoned = abandoned.into_inner().unwrap().unwrap();
    assert!(!abandoned.is_end_stream());
    tokio::time::timeout(secs(60), abandoned.collect())
        .await
        .expect_err("it must not look complete");
}

#[tokio::test]
async fn uploads_that_fill_every_http2_stream_end_with_their_answer_or_the_401() {
    for (chunks, expected) in [(2, 200), (40, 401)] {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        // hyper's server would end a stream with its response, so the refusal's body lasts as long
        // as the upload.
        let handle = hyper::service::service_fn(|request: Request<Incoming>| async {
            let status = if bearer(request.headers()) == Some("at-1") { 401 } else { 200 };
            let read = tokio::spawn(request.into_body().collect());
            let rest =
                futures_util::stream::once(async { read.await.map(|_| Frame::data(Bytes::new())) });
            Response::builder().status(status).body(StreamBody::new(rest))
        });
        let server = tokio::spawn(async move {
            let tcp = hyper_util::rt::TokioIo::new(listener.accept().await.unwrap().0);
            let mut http2 = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            http2.max_concurrent_streams(100).serve_connection(tcp, handle).await
        });

        let rig = Rig::new();
        let hyper = Client::builder(TokioExecutor::new()).http2_only(true).build_http();
        let client = rig.layer.clone().replay_limit(1000).layer(hyper);
        let uploads = (0..100).map(|_| {
            let provider = rig.provider.clone();
            let frames =
                futures_util::StreamExt::then(futures_util::stream::iter(0..chunks), move |_| {
                    let provider = provider.clone();
                    async move {
                        while provider.token_requests() < 2 {
                            tokio::time::sleep(millis(20)).await;
                        }
                        tokio::time::sleep(millis(20)).await;
                        data::<Infallible>(vec![1; 100])
                    }
                });
            client.clone().oneshot(post(&url, StreamBody::new(frames).boxed_unsync()))
        });
        let responses = finishes(futures_util::future::try_join_all(uploads)).await.unwrap();
        assert!(
            responses.iter().all(|response| [200, expected].contains(&response.status().as_u16()))
        );
        server.abort();
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_attempt_that_is_stuck_behind_the_first_gives_way() {
    for frames_read_by_second in [0, 1] {
        let (rig, first) = (Rig::new(), Mutex::new(None));
        let api = service_fn(|request: Request<BoxBody<Bytes, Infallible>>| async {
            if bearer(request.headers()) == Some("at-1") {
                *first.lock().unwrap() = Some(tokio::spawn(request.into_body().collect()));
                return Ok::<_, BoxError>(reply(401, "the first"));
            }
            let mut body = request.into_body();
            for _ in 0..frames_read_by_second {
                body.frame().await;
            }
            std::future::pending().await
        });
        let body = stream((0..100).map(|_| data(vec![1; 100])));
        let client = rig.layer.clone().replay_limit(1000).layer(api);
        assert_eq!(
            body_of(finishes(client.oneshot(post(API, body))).await.unwrap()).await,
            "the first"
        );
        let first = finishes(first.into_inner().unwrap().unwrap()).await;
        assert_eq!(first.unwrap().unwrap().to_bytes().len(), 10_000);
    }
}

/// Its clones read one stream, and each counts down from the declared length by itself.
#[derive(Clone)]
struct CountingDown {
    stream: Arc<Mutex<BoxBody<Bytes, Infallible>>>,
    left: u64,
}

impl Body for CountingDown {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let frame = ready!(Pin::new(&mut *self.stream.lock().unwrap()).poll_frame(cx));
        if let Some(Ok(frame)) = &frame {
            self.left -= frame.data_ref().map_or(0, Bytes::len) as u64;
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}

#[tokio::test]
async fn a_clone_that_shares_its_stream_and_not_its_size_is_not_sent() {
    let rig = Rig::stale().await;
    let api = service_fn(|request: Request<CountingDown>| async {
        Ok::<_, BoxError>(match rig.provider.accepts(request.headers()) {
            true => reply(200, request.into_body().collect().await?.to_bytes()),
            false => reply(401, ""),
        })
    });
    let upload =
        CountingDown { stream: Arc::new(Mutex::new(stream(["a", "b", "c"].map(data)))), left: 3 };
    let client = rig.layer.clone().clone_bodies_checked().layer(api);
    let response = client.oneshot(post(API, upload)).await.unwrap();
    assert_eq!(response.status(), 401);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_fails_while_the_second_attempt_is_connecting_ends_the_call() {
    let (rig, (frames, mut source)) = (Rig::new(), tokio::sync::mpsc::unbounded_channel());
    let api = service_fn(|request: Request<BoxBody<Bytes, std::fmt::Error>>| async {
        if bearer(request.headers()) == Some("at-1") {
            tokio::spawn(request.into_body().collect());
            return Ok::<_, BoxError>(reply(401, "the first"));
        }
        frames.send(Err(std::fmt::Error))?;
        tokio::time::sleep(secs(1)).await;
        request.into_body().collect().await?;
        Ok(reply(200, ""))
    });
    frames.send(data("a")).unwrap();
    let source = futures_util::stream::poll_fn(move |cx| source.poll_recv(cx));
    let call =
        rig.layer.layer(api).oneshot(post(API, http_body_util::StreamBody::new(source).boxed()));
    assert_eq!(body_of(finishes(call).await.unwrap()).await, "the first");
}

/// Three frames of one byte. It states three bytes however many are left, as many bodies do.
struct StatesItsWholeLength(u8);

impl http_body::Body for StatesItsWholeLength {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: std::pin::Pin<&mut Self>,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Option<Result<http_body::Frame<Bytes>, BoxError>>> {
        self.0 += 1;
        (self.0 <= 3).then(|| data("x")).into()
    }

    fn size_hint(&self) -> http_body::SizeHint {
        http_body::SizeHint::with_exact(3)
    }
}

#[tokio::test]
async fn the_second_attempt_states_the_same_length_as_the_first() {
    for frames_read_by_first in 0..=4 {
        let api = service_fn(|request: Request<BoxBody<Bytes, BoxError>>| async move {
            let (is_first, mut body) =
                (bearer(request.headers()) == Some("at-1"), request.into_body());
            assert_eq!(body.size_hint().exact(), Some(3));
            for _ in 0..if is_first { frames_read_by_first } else { 0 } {
                body.frame().await;
            }
            let rest = if is_first { Bytes::new() } else { body.collect().await?.to_bytes() };
            Ok::<_, BoxError>(reply(if is_first { 401 } else { 200 }, rest))
        });
        let call = Rig::new().layer.layer(api).oneshot(post(API, StatesItsWholeLength(0).boxed()));
        assert_eq!(body_of(call.await.unwrap()).await, "xxx");
    }
}

#[tokio::test]
async fn a_401_that_is_returned_for_its_body_is_logged_with_that_reason() {
    for (limit, is_logged) in [(1, true), (100, false)] {
        let (rig, log) = (Rig::stale().await, crate::fixture::logs::Log::capture());
        let client = rig.layer.clone().replay_limit(limit).layer(rig.provider.in_process());
        client.oneshot(post(API, stream::<BoxError>([data("abc")]))).await.unwrap();
        assert_eq!(rig.call_once("/broken").await, 401);
        assert_eq!(log.text().matches("cannot be sent again").count(), usize::from(is_logged));
    }
}

#[tokio::test(start_paused = true)]
async fn a_head_of_any_size_and_form_is_sent_again_unchanged() {
    let sizes = (440..520).map(|size| (1, size)).chain([(1, 1 << 20), (5000, 9), (3, 0), (0, 0)]);
    let uris = ["https://api.test", "https://api.test?a", "https://u@api.test:1/é?{}", "*", "/a"];
    for ((count, size), uri) in sizes.zip(uris.into_iter().cycle()) {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let api = service_fn(|request: Request<()>| {
            let (mut head, ()) = request.into_parts();
            head.headers.remove("authorization");
            let flags = head.headers.values().filter(|value| value.is_sensitive()).count();
            seen.lock().unwrap().push((head.uri.to_string(), head.headers, flags));
            async { Ok::<_, BoxError>(reply(401, "")) }
        });
        let mut request = Request::get(uri).body(()).unwrap();
        for index in 0..count {
            let name = HeaderName::try_from(format!("x-{}", index / 2)).unwrap();
            let mut value = HeaderValue::from_bytes(&vec![0xe9; size]).unwrap();
            value.set_sensitive(index % 3 == 0);
            request.headers_mut().append(name, value);
        }
        Rig::new().layer.layer(api).oneshot(request).await.unwrap();
        let seen = seen.lock().unwrap();
        assert!(seen.len() == 2 && seen[0] == seen[1], "{uri}, {count} of {size}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_sent_again_only_if_it_fits_and_has_not_panicked() {
    const MIB: usize = 1 << 20;
    const PANIC: usize = usize::MAX;
    for (frames, attempts) in [
        (vec![0, 1, 0, MIB - 2, 1, 0], 2),
        (vec![MIB, 0], 2),
        (vec![1; 5000], 2),
        (vec![MIB, 1], 1),
        (vec![1, MIB], 1),
        (vec![PANIC], 1),
        (vec![1, 2, PANIC, 3], 1),
    ] {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let api = service_fn(|request: Request<BoxBody<Bytes, BoxError>>| {
            let seen = seen.clone();
            async move {
                let read = AssertUnwindSafe(request.into_body().collect()).catch_unwind().await;
                seen.lock().unwrap().push(read.ok().map(|body| body.unwrap().to_bytes()));
                Ok::<_, BoxError>(reply(401, ""))
            }
        });
        let body = stream(frames.into_iter().enumerate().map(|(index, size)| {
            assert_ne!(size, PANIC);
            data(vec![index as u8; size])
        }));
        finishes(Rig::new().layer.layer(api).oneshot(post(API, body))).await.unwrap();
        let seen = seen.lock().unwrap();
        assert!(seen.len() == attempts && seen.first() == seen.last());
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_process_does_not_cut_off_a_first_attempt_that_is_still_reading() {
    let (rig, first) = (Rig::new(), Mutex::new(None));
    let api = service_fn(|request: Request<BoxBody<Bytes, Infallible>>| async {
        if bearer(request.headers()) != Some("at-1") {
            return rig.provider.clone().handle(request).await;
        }
        *first.lock().unwrap() = Some(tokio::spawn(async {
            // By now the retry is waiting for this attempt to catch up.
            tokio::time::sleep(millis(10)).await;
            tokio::time::advance(millis(1200)).await;
            tokio::time::sleep(millis(10)).await;
            request.into_body().collect().await
        }));
        Ok(reply(401, ""))
    });
    let body = stream((0..100).map(|_| data(vec![1; 100])));
    let client = rig.layer.clone().replay_limit(1000).layer(api);
    let response = finishes(client.oneshot(post(format!("{API}/echo"), body))).await.unwrap();
    assert_eq!(body_of(response).await.len(), 10_000);
    let first = finishes(first.into_inner().unwrap().unwrap()).await;
    assert_eq!(first.unwrap().unwrap().to_bytes().len(), 10_000);
}
