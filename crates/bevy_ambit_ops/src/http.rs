//! The HTTP server. It has a thread of its own, and never touches the game's world.

use std::{
    collections::VecDeque, convert::Infallible, io, net::SocketAddr, sync::Arc, thread::JoinHandle,
    time::Duration,
};

use bevy::prelude::*;
use http_body_util::Full;
use hyper::{
    Method, Request, Response, StatusCode,
    body::{Bytes, Incoming},
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use prometheus::{Registry, TextEncoder};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::oneshot,
    task::AbortHandle,
};

use crate::health::Health;

/// Beyond this the oldest is closed, so that idle connections cannot keep a health check out.
const MAX_CONNECTIONS: usize = 64;
/// Each connection carries one request.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 32 << 10;
/// Accepting fails at once for as long as the process has no file descriptor left.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// Where the metrics and the health checks are served, if they are. With port 0 it has the port that was chosen.
#[derive(Resource, Clone, Copy, Debug, Deref, Reflect)]
#[reflect(opaque)]
#[reflect(Resource, Clone, Debug)]
pub struct OpsAddress(SocketAddr);

/// Dropping it frees the port.
#[derive(Resource)]
pub(crate) struct HttpServer(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Drop for HttpServer {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

pub(crate) fn start(
    address: &str,
    registry: Registry,
    health: Arc<Health>,
) -> io::Result<(OpsAddress, HttpServer)> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let bound = listener.local_addr()?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_io().enable_time().build()?;
    let listener = {
        let _context = runtime.enter();
        TcpListener::from_std(listener)?
    };
    let (stop, stopped) = oneshot::channel();
    let thread = std::thread::Builder::new().name("ambit metrics".into()).spawn(move || {
        runtime.spawn(accept(listener, Routes { registry, health }));
        _ = runtime.block_on(stopped);
    })?;
    Ok((OpsAddress(bound), HttpServer(Some((stop, thread)))))
}

async fn accept(listener: TcpListener, routes: Routes) {
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_BACKOFF).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(serve(stream, routes.clone())).abort_handle());
        // The connections that are open get their turn during a flood of new ones.
        tokio::task::yield_now().await;
    }
}

async fn serve(stream: TcpStream, routes: Routes) {
    let service =
        service_fn(|request| std::future::ready(Ok::<_, Infallible>(routes.answer(&request))));
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .header_read_timeout(None)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
}

#[derive(Clone)]
struct Routes {
    registry: Registry,
    health: Arc<Health>,
}

impl Routes {
    fn answer(&self, request: &Request<Incoming>) -> Response<Full<Bytes>> {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut response = text(StatusCode::METHOD_NOT_ALLOWED, "use GET");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match request.uri().path() {
            "/metrics" => self.metrics(),
            "/healthz" => verdict(self.health.check_alive()),
            "/readyz" => verdict(self.health.check_ready()),
            _ => text(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz"),
        }
    }

    fn metrics(&self) -> Response<Full<Bytes>> {
        match TextEncoder::new().encode_to_string(&self.registry.gather()) {
            Ok(metrics) => response(StatusCode::OK, prometheus::TEXT_FORMAT, metrics),
            Err(cause) => text(StatusCode::INTERNAL_SERVER_ERROR, &cause.to_string()),
        }
    }
}

fn verdict(check: Result<(), String>) -> Response<Full<Bytes>> {
    match check {
        Ok(()) => text(StatusCode::OK, "ok"),
        Err(reason) => text(StatusCode::SERVICE_UNAVAILABLE, &reason),
    }
}

fn text(status: StatusCode, line: &str) -> Response<Full<Bytes>> {
    response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
