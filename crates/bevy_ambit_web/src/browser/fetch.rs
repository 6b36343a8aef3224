//! The request to a login endpoint.

use js_sys::{Object, Promise};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::{JsFuture, spawn_local};
use web_sys::Response;

use super::js::{describe, object};

const TIMEOUT_MILLIS: u32 = 15_000;
/// Of a refusal's body, which is shown to the player.
const MAX_REASON_CHARS: usize = 200;

#[wasm_bindgen]
extern "C" {
    fn fetch(url: &str, options: &Object) -> Promise;

    #[wasm_bindgen(js_namespace = AbortSignal, js_name = timeout)]
    fn abort_after(millis: u32) -> JsValue;
}

/// Gives `done` the body of the answer, or why there is none.
pub(crate) fn post(url: String, done: impl FnOnce(Result<String, String>) + 'static) {
    spawn_local(async move { done(request(&url).await) });
}

async fn request(url: &str) -> Result<String, String> {
    let options = object([("method", "POST".into()), ("signal", abort_after(TIMEOUT_MILLIS))]);
    let response = JsFuture::from(fetch(url, &options)).await.map_err(|error| {
        format!(
            "{}; check that the login service is running, and that it allows this page's origin",
            describe(error)
        )
    })?;
    let response: Response = response.unchecked_into();
    let body = JsFuture::from(response.text().map_err(describe)?).await.map_err(describe)?;
    let body = body.as_string().unwrap_or_default();
    if response.ok() {
        return Ok(body);
    }
    let reason = String::from_iter(body.chars().take(MAX_REASON_CHARS));
    Err(format!("it answered {} {reason}", response.status()))
}
