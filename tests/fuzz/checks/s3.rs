//! Nothing added to a signed request gets it charged to another access key.

#[path = "../../../src/policy/s3.rs"]
mod parser;

pub fn check(input: &[u8]) {
    let lines = || input.split(|&byte| byte == b'\n');
    let query = lines().next().unwrap_or_default();
    let claimed = parser::access_key(lines().skip(1), query);
    assert!(claimed.is_none_or(|key| !key.is_empty() && key.iter().all(u8::is_ascii_graphic)));

    let presigned = [query, b"&X-Amz-Credential=REAL%2F20260101%2Feu%2Fs3%2Faws4_request&X-Amz-Signature=00"].concat();
    let signed = lines().skip(1).chain([&b"AWS REAL:signature"[..]]);
    for key in [parser::access_key(lines().skip(1), &presigned), parser::access_key(signed, query)] {
        assert!(key.is_none_or(|key| *key == *b"REAL"));
    }

    // Whatever separators a key holds, each way of signing names all of it.
    let key: String = input.iter().take(40).map(|&byte| char::from(b"a1/:,=+&%"[usize::from(byte) % 9])).collect();
    let encoded: String = key.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let scope = "/20260101/eu/s3/aws4_request";
    for (header, query) in [
        (format!("AWS {key}:c2ln"), String::new()),
        (format!("AWS4-HMAC-SHA256 Credential={key}{scope},Signature=00"), String::new()),
        (String::new(), format!("AWSAccessKeyId={encoded}")),
        (String::new(), format!("X-Amz-Credential={encoded}{scope}")),
    ] {
        let found = parser::access_key([header.as_bytes()].into_iter(), query.as_bytes());
        assert_eq!(found.unwrap_or_default(), key.as_bytes());
    }
}
