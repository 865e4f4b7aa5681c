//! Generates bindings to the C APIs of RocksDB and WiredTiger, and links the system's libraries.

use std::env;
use std::path::Path;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let bindings = bindgen::builder()
        .header_contents("peers.h", "#include <rocksdb/c.h>\n#include <wiredtiger.h>\n")
        .allowlist_function("rocksdb_.*|wiredtiger_(open|strerror)")
        .allowlist_var("WT_(NOTFOUND|ROLLBACK|STAT_CONN_.*)")
        .generate_comments(false)
        .generate();
    match bindings {
        Ok(bindings) => {
            let output = Path::new(&env::var_os("OUT_DIR").expect("cargo sets it")).join("peers.rs");
            bindings.write_to_file(output).expect("the build's own folder is writable");
        }
        Err(cause) => {
            println!("cargo::error=install librocksdb-dev and libwiredtiger-dev, as `make perf` does: {cause}")
        }
    }
    println!("cargo::rustc-link-lib=rocksdb");
    println!("cargo::rustc-link-lib=wiredtiger");
}
