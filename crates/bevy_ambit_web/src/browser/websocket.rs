//! One connection over the browser's WebSocket.

use js_sys::Uint8Array;
use wasm_bindgen::prelude::*;
use web_sys::{BinaryType, CloseEvent, MessageEvent, WebSocket};

use super::js::describe;
use crate::{address::Url, pipe::TaskEnd};

/// The browser would buffer without limit. Past this, a packet is dropped, as a full link would drop it. It is
/// more than Ambit's reliable messages have in flight.
const MAX_BUFFERED_BYTES: u32 = 64 << 10;

pub(super) async fn run(url: &Url, pipe: &TaskEnd) -> Result<(), String> {
    let socket = WebSocket::new(&url.to_string()).map_err(describe)?;
    socket.set_binary_type(BinaryType::Arraybuffer);

    let reader = (*pipe).clone();
    let on_message = Closure::<dyn FnMut(MessageEvent)>::new(move |event: MessageEvent| {
        let data = event.data();
        match data.as_string() {
            Some(greeting) => reader.greet(&greeting),
            None => reader.deliver(&Uint8Array::new(&data).to_vec()),
        }
    });
    let watcher = (*pipe).clone();
    let on_close = Closure::<dyn FnMut(CloseEvent)>::new(move |event: CloseEvent| {
        watcher.close(match event.reason() {
            reason if !reason.is_empty() => reason,
            _ if event.was_clean() => "the server closed it".into(),
            // A page is told no more, so that it cannot explore the network.
            _ => "it failed; check that the server is running there, its certificate, and any firewall or proxy".into(),
        });
    });
    socket.set_onmessage(Some(on_message.as_ref().unchecked_ref()));
    socket.set_onclose(Some(on_close.as_ref().unchecked_ref()));

    while let Some(batch) = pipe.next_batch().await {
        for packet in batch {
            if socket.ready_state() == WebSocket::OPEN
                && socket.buffered_amount() < MAX_BUFFERED_BYTES
            {
                _ = socket.send_with_u8_array(&packet);
            }
        }
    }
    socket.set_onmessage(None);
    socket.set_onclose(None);
    _ = socket.close();
    Ok(())
}
