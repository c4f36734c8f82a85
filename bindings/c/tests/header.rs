//! Keeps `include/arma.h` equal to what cbindgen makes of the source.
//! `ARMA_WRITE_HEADER=1 cargo test -p arma-c` rewrites it.

use std::path::Path;

#[test]
fn header_matches_the_source() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).expect("it is valid");
    let builder = cbindgen::Builder::new()
        .with_config(config)
        .with_src(root.join("../core/src/failure.rs"))
        .with_src(root.join("src/lib.rs"));
    let mut bytes = Vec::new();
    builder.generate().expect("the source parses").write(&mut bytes);
    let header = String::from_utf8(bytes).expect("it is text").replace("ARMA_CODE_", "ARMA_");
    let path = root.join("include/arma.h");
    if std::env::var_os("ARMA_WRITE_HEADER").is_some() {
        std::fs::write(&path, &header).expect("the checkout is writable");
    }
    let kept = std::fs::read_to_string(path).expect("it is checked in").replace("\r\n", "\n");
    assert!(kept == header, "arma.h is out of date; run this test with ARMA_WRITE_HEADER=1");
}
