//! Generates bindings from the headers of the SPDK that is being linked, and links it statically.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(spdk_has_cancel)");
    #[cfg(feature = "appliance")]
    if let Err(message) = spdk::bind_and_link() {
        println!("cargo::error={message}");
    }
}

#[cfg(feature = "appliance")]
mod spdk {
    use std::path::{Path, PathBuf};
    use std::{env, fs};

    const SUPPORTED: (&str, &str) = ("26", "1");
    const HEADER: &str = "spdk/bindings.h";
    const PACKAGES: [&str; 6] =
        ["spdk_event", "spdk_nvmf", "spdk_nvme", "spdk_sock_posix", "spdk_env_dpdk", "spdk_syslibs"];

    /// Packed structs with bit fields, which bindgen lays out wrongly. They are read as bytes at the offsets that the
    /// NVMe specification gives. The generated layout assertions catch any that is missing here.
    const OPAQUE: &str = "spdk_nvme_(cmd|cpl|ctrlr_data|ns_data|feat_async_event_configuration.*)|\
        spdk_nvmf_ctrlr_data|nvmf_(h2c|c2h)_msg|spdk_bdev_ext_io_opts";

    pub fn bind_and_link() -> Result<(), String> {
        let folder = pkgconfig_folder()?;
        let mut flags = Vec::new();
        let mut seen = Vec::new();
        for package in PACKAGES {
            collect_flags(&folder, package, &mut seen, &mut flags)?;
        }
        let includes: Vec<&str> = flags.iter().filter_map(|flag| flag.strip_prefix("-I")).collect();
        check_version(&includes)?;
        bind(&includes)?;
        link(&flags);
        // spdk/provide.sh mends this one in place.
        println!("cargo::rerun-if-changed={}", folder.join("../libspdk_nvmf.a").display());
        // The tests run SPDK's own initiators and its target.
        println!("cargo::rustc-env=SPDK_TOOLS={}", folder.join("../../bin").display());
        Ok(())
    }

    fn variable(name: &str) -> Option<PathBuf> {
        println!("cargo::rerun-if-env-changed={name}");
        env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
    }

    /// Looks where `spdk/provide.sh` does.
    fn pkgconfig_folder() -> Result<PathBuf, String> {
        let cache = variable("WEARLESS_CACHE")
            .or_else(|| Some(variable("XDG_CACHE_HOME")?.join("wearless")))
            .or_else(|| Some(variable("HOME")?.join(".cache/wearless")));
        let root = variable("SPDK_DIR").or_else(|| Some(cache?.join("spdk-26.01"))).unwrap_or_default();
        let mut candidates = ["build/lib/pkgconfig", "lib/pkgconfig"].into_iter().map(|folder| root.join(folder));
        candidates.find(|folder| folder.join("spdk_event.pc").exists()).ok_or_else(|| {
            format!(
                "there is no SPDK build in {root:?}; run `make` or spdk/provide.sh to get one, set SPDK_DIR to a built \
                 SPDK 26.01 tree or install prefix, or build the library with `default-features = false`"
            )
        })
    }

    /// Follows `Requires` as pkg-config would, except into the `*_modules` packages: those would link every block
    /// device and offload engine that SPDK has, and each would start itself and take memory.
    fn collect_flags(
        folder: &Path,
        package: &str,
        seen: &mut Vec<String>,
        flags: &mut Vec<String>,
    ) -> Result<(), String> {
        if package.ends_with("_modules") || seen.iter().any(|other| other == package) {
            return Ok(());
        }
        seen.push(package.to_owned());
        let path = folder.join(format!("{package}.pc"));
        println!("cargo::rerun-if-changed={}", path.display());
        let text = fs::read_to_string(&path)
            .map_err(|cause| format!("cannot read {path:?}: {cause}; SPDK_DIR must name a complete SPDK build"))?;
        for (key, words) in text.lines().filter_map(|line| line.split_once(':')) {
            for word in words.split_whitespace() {
                match key {
                    "Requires" => collect_flags(folder, word, seen, flags)?,
                    "Cflags" | "Libs" | "Libs.private" if !flags.iter().any(|flag| flag == word) => {
                        flags.push(word.to_owned());
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn check_version(includes: &[&str]) -> Result<(), String> {
        let header = includes
            .iter()
            .find_map(|folder| fs::read_to_string(Path::new(folder).join("spdk/version.h")).ok())
            .ok_or("SPDK's headers are not where its pkg-config files say; was the build moved? Build it again")?;
        let define = |name: &str| {
            let value = header.lines().find_map(|line| line.strip_prefix("#define ")?.strip_prefix(name));
            value.unwrap_or("?").trim()
        };
        let (major, minor) = (define("SPDK_VERSION_MAJOR"), define("SPDK_VERSION_MINOR"));
        if (major, minor) != SUPPORTED {
            return Err(format!("this is SPDK {major}.{minor:0>2}; set SPDK_DIR to a build of 26.01, or unset it"));
        }
        Ok(())
    }

    fn bind(includes: &[&str]) -> Result<(), String> {
        println!("cargo::rerun-if-changed={HEADER}");
        let output = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it")).join("spdk.rs");
        let bindings = bindgen::builder()
            .header(HEADER)
            .clang_args(includes.iter().map(|folder| format!("-I{folder}")))
            .allowlist_function("spdk_(accel|app|bdev|cpuset|dma|iobuf|log|nvme|nvmf|pci|poller|sock|thread)_.*")
            .allowlist_function("spdk_(framework_.*|for_each_thread|get_thread|get_io_channel|io_device_.*)")
            .allowlist_function("spdk_(key_get_ctx|keyring_.*|json_parse|ring_create)")
            .allowlist_function("rte_.*|fopencookie|vsnprintf|calloc")
            .allowlist_type("spdk_bdev_io_type|spdk_log_level|spdk_nvmf_qpair_state|spdk_nvmf_request_exec_status")
            .allowlist_type("spdk_nvmf_tgt_discovery_filter")
            .opaque_type(OPAQUE)
            // Rust cannot put the opaque form of this set of flags in the packed struct that holds it.
            .blocklist_type("spdk_nvme_cdata_oncs")
            .raw_line("pub type spdk_nvme_cdata_oncs = u16;")
            .prepend_enum_name(false)
            .derive_default(true)
            .derive_debug(false)
            .generate_comments(false)
            .wrap_unsafe_ops(true)
            .generate()
            .map_err(|cause| format!("cannot read SPDK's headers: {cause}; are clang and libclang-dev installed?"))?
            .to_string();
        if bindings.contains("qpair_io_cancel_request") {
            println!("cargo::rustc-cfg=spdk_has_cancel");
        }
        fs::write(&output, bindings).map_err(|cause| format!("cannot write {output:?}: {cause}"))
    }

    /// Uses only directives that cargo passes on to the crates that depend on this one.
    fn link(flags: &[String]) {
        for flag in flags {
            if let Some(folder) = flag.strip_prefix("-L") {
                println!("cargo::rustc-link-search=native={folder}");
            } else if let Some(name) = flag.strip_prefix("-l") {
                // SPDK and DPDK register their parts from constructors, to which nothing refers.
                let whole = name.starts_with("spdk_") || name.starts_with("rte_");
                println!(
                    "cargo::rustc-link-lib={}={name}",
                    if whole { "static:+whole-archive,-bundle" } else { "dylib" }
                );
            } else if let Some((folder, name)) = flag.strip_suffix(".a").and_then(|path| path.rsplit_once("/lib")) {
                println!("cargo::rustc-link-search=native={folder}");
                println!("cargo::rustc-link-lib=static:-bundle={name}");
            }
        }
    }
}
