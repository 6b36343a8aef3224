//! Small helpers for JavaScript's values.

use std::time::Duration;

use js_sys::{Function, Object, Promise, Reflect};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_name = setTimeout)]
    fn set_timeout(callback: &Function, millis: f64);
}

/// `undefined` if the property is missing.
pub(super) fn get(object: &JsValue, name: &str) -> JsValue {
    Reflect::get(object, &name.into()).unwrap_or_default()
}

pub(super) fn set(object: &JsValue, name: &str, value: impl Into<JsValue>) {
    _ = Reflect::set(object, &name.into(), &value.into());
}

pub(super) fn object<const N: usize>(properties: [(&str, JsValue); N]) -> Object {
    let object = Object::new();
    for (name, value) in properties {
        set(&object, name, value);
    }
    object
}

/// The message of an exception.
pub(super) fn describe(error: JsValue) -> String {
    let message = get(&error, "message").as_string().or_else(|| error.as_string());
    let message = message.filter(|message| !message.is_empty());
    message.map_or_else(
        || "the browser gives no cause".into(),
        |text| text.trim_end_matches('.').into(),
    )
}

pub(super) fn is_page_secure() -> bool {
    get(&get(&js_sys::global(), "location"), "protocol") == "https:"
}

pub(super) async fn sleep(time: Duration) {
    let timer = Promise::new(&mut |resolve, _| set_timeout(&resolve, time.as_secs_f64() * 1e3));
    _ = JsFuture::from(timer).await;
}
