//! No request path takes the embedded store out of its directory, or into its own files, and no file's
//! name in a form is taken for another parameter.

#[path = "../../../src/storage/embedded/address.rs"]
mod address;
#[path = "../../../src/storage/embedded/parameters.rs"]
mod parameters;

use std::path::{Component, PathBuf};

use address::{Address, DEFAULT_BUCKET, form_bucket, segments};
use http::StatusCode;
use parameters::Value;

/// Stands in for the store's own, which would bring the whole store along.
#[derive(Debug)]
struct Rejection {
    status: StatusCode,
    message: String,
}

impl Rejection {
    fn invalid(message: impl Into<String>) -> Self {
        Self { status: StatusCode::BAD_REQUEST, message: message.into() }
    }
}

pub fn check(input: &[u8]) {
    check_parameters(input);
    let path = segments(&String::from_utf8_lossy(input));
    let addresses = path.map(|path| {
        let by_form = form_bucket(path.clone()).map(|bucket| Address::of_id(&bucket, 1));
        assert!(!path.is_empty() || by_form.as_ref().is_ok_and(|address| address.bucket() == DEFAULT_BUCKET));
        let (allowed, by_put) = (address::allowed_methods(&path), Address::for_put(path));
        assert!(by_put.is_err() || allowed.contains("PUT"), "`Allow` lacks a method that works");
        vec![by_form, by_put]
    });
    for address in addresses.unwrap_or_else(|rejection| vec![Err(rejection)]) {
        match address {
            Ok(address) => check_address(&address),
            Err(rejection) => assert!(rejection.status.is_client_error() && rejection.message.len() < 100),
        }
    }
}

fn check_parameters(input: &[u8]) {
    for (name, value) in parameters::all(input) {
        assert!(name.len() + value.text().unwrap_or_default().len() < input.len());
    }
    let file_name = String::from_utf8_lossy(input);
    let escaped = file_name.replace('\\', r"\\").replace('"', r#"\""#);
    let header = format!(r#"form-data; filename="{escaped}"; name=file"#).into_bytes();
    assert_eq!(parameters::kind(&header), b"form-data");
    assert_eq!(parameters::find(&header, "name"), Some(Value::Bare(b"file")));
    assert_eq!(parameters::find(&header, "filename").and_then(Value::path).unwrap(), file_name);
}

fn check_address(address: &Address) {
    let on_disk = address.folders().iter().collect::<PathBuf>().join(address.file_name());
    assert!(on_disk.components().all(|part| matches!(part, Component::Normal(_))));
    assert!(!address.bucket().starts_with('.'));
    assert_eq!(on_disk, PathBuf::from(address.bucket()).join(address.name()));
    if let Ok(again) = segments(address.location().to_str().unwrap()) {
        assert_eq!(on_disk, again.iter().collect::<PathBuf>(), "Location names another file");
    }
}
