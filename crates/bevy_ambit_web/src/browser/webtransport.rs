//! One connection over the browser's WebTransport.
//!
//! web-sys has bindings for it only behind a compiler flag, which every game would have to set.

use std::{sync::Arc, time::Duration};

use js_sys::{Array, Object, Promise, Uint8Array};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::{JsFuture, spawn_local};
use web_sys::{ReadableStream, ReadableStreamDefaultReader, WritableStream};

use super::js::{self, describe, get, object};
use crate::{
    address::WebTransportAddress,
    pipe::{Pipe, TaskEnd},
};

/// What every browser sends, where it does not say.
const USUAL_DATAGRAM_BYTES: usize = 1_024;
/// A browser's default is to buffer as little as one datagram.
const BUFFERED_DATAGRAMS: u32 = 1_024;
/// Closing drops the datagrams that have not left yet.
const CLOSE_DELAY: Duration = Duration::from_millis(100);

#[wasm_bindgen]
extern "C" {
    #[derive(Clone)]
    type WebTransport;

    #[wasm_bindgen(constructor, catch)]
    fn new(url: &str, options: &Object) -> Result<WebTransport, JsValue>;

    #[wasm_bindgen(method, getter)]
    fn ready(this: &WebTransport) -> Promise;

    #[wasm_bindgen(method, getter)]
    fn closed(this: &WebTransport) -> Promise;

    #[wasm_bindgen(method, getter)]
    fn datagrams(this: &WebTransport) -> Datagrams;

    #[wasm_bindgen(method, catch)]
    fn close(this: &WebTransport) -> Result<(), JsValue>;

    type Datagrams;

    #[wasm_bindgen(method, getter)]
    fn readable(this: &Datagrams) -> ReadableStream;

    #[wasm_bindgen(method, getter)]
    fn writable(this: &Datagrams) -> Option<WritableStream>;

    /// The standard's replacement for `writable`. A browser may have either.
    #[wasm_bindgen(method, catch, js_name = createWritable)]
    fn create_writable(this: &Datagrams) -> Result<WritableStream, JsValue>;

    #[wasm_bindgen(method, getter, js_name = maxDatagramSize)]
    fn max_datagram_size(this: &Datagrams) -> Option<f64>;
}

pub(super) async fn run(address: &WebTransportAddress, pipe: &TaskEnd) -> Result<(), String> {
    if get(&js_sys::global(), "WebTransport").is_undefined() {
        return Err("this browser lacks it, or the page is not on https or localhost".into());
    }
    let transport =
        WebTransport::new(&address.url.to_string(), &options(address)).map_err(describe)?;
    // Each promise is given its handler at once, since a browser logs a rejection that has none.
    let (ready, closed) = (JsFuture::from(transport.ready()), JsFuture::from(transport.closed()));
    let watcher = (*pipe).clone();
    spawn_local(async move {
        watcher.close(closed.await.map_or_else(describe, |_| "the server closed it".into()))
    });
    let (reading, reader) = (transport.clone(), (*pipe).clone());
    spawn_local(async move {
        let result = match ready.await {
            Ok(_) => read(&reading.datagrams(), &reader).await,
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            reader.close(describe(error));
        }
    });

    let written = write(&transport.datagrams(), pipe).await;
    if written.is_ok() && pipe.is_released() {
        js::sleep(CLOSE_DELAY).await;
    }
    _ = transport.close();
    written.map_err(describe)
}

fn options(address: &WebTransportAddress) -> Object {
    let options = object([("requireUnreliable", true.into())]);
    if !address.hashes.is_empty() {
        let pin = |hash: &[u8; 32]| {
            object([("algorithm", "sha-256".into()), ("value", Uint8Array::from(&hash[..]).into())])
        };
        js::set(
            &options,
            "serverCertificateHashes",
            Array::from_iter(address.hashes.iter().map(pin)),
        );
    }
    options
}

fn largest_datagram(datagrams: &Datagrams) -> usize {
    // Some browsers promise more than a path carries, and drop the excess in silence.
    datagrams
        .max_datagram_size()
        .map_or(USUAL_DATAGRAM_BYTES, |size| USUAL_DATAGRAM_BYTES.min(size as usize))
}

async fn read(datagrams: &Datagrams, pipe: &Arc<Pipe>) -> Result<(), JsValue> {
    for [name, former_name] in [
        ["incomingMaxBufferedDatagrams", "incomingHighWaterMark"],
        ["outgoingMaxBufferedDatagrams", "outgoingHighWaterMark"],
    ] {
        js::set(
            datagrams,
            if get(datagrams, name).is_undefined() { former_name } else { name },
            BUFFERED_DATAGRAMS,
        );
    }
    let reader = ReadableStreamDefaultReader::new(&datagrams.readable())?;
    pipe.open(largest_datagram(datagrams));
    loop {
        let result = JsFuture::from(reader.read()).await?;
        if get(&result, "done").is_truthy() {
            return Ok(());
        }
        pipe.deliver(&Uint8Array::new(&get(&result, "value")).to_vec());
    }
}

async fn write(datagrams: &Datagrams, pipe: &Pipe) -> Result<(), JsValue> {
    let writer =
        datagrams.writable().map_or_else(|| datagrams.create_writable(), Ok)?.get_writer()?;
    while let Some(batch) = pipe.next_batch().await {
        let write = |packet: &Vec<u8>| {
            JsFuture::from(writer.write_with_chunk(&Uint8Array::from(&packet[..])))
        };
        for written in Vec::from_iter(batch.iter().map(write)) {
            written.await?;
        }
    }
    Ok(())
}
