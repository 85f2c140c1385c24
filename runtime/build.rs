//! Keeps the binary small: packs the standard plugins, and asks the linker for what it can do.

use std::env::var;
use std::error::Error;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use flate2::Compression;
use flate2::write::GzEncoder;

const PLUGINS: &str = "../plugins/dist";
/// Saves about 4 MB, as generic code has many identical functions. Packed relocations would save as
/// much again, but glibc before 2.36 cannot load them.
const FOLD_IDENTICAL_CODE: &str = "-Wl,--icf=all";

fn pack_plugins(out: &Path) -> std::io::Result<()> {
    for entry in fs::read_dir(PLUGINS)? {
        let entry = entry?;
        let mut packer = GzEncoder::new(
            File::create(out.join(entry.file_name()).with_added_extension("gz"))?,
            Compression::default(),
        );
        std::io::copy(&mut File::open(entry.path())?, &mut packer)?;
        packer.finish()?;
    }
    Ok(())
}

fn succeeds(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

/// Whether an empty program links with this argument, and with no warning.
fn links_with(argument: &str, out: &Path) -> Result<bool, Box<dyn Error>> {
    fs::write(out.join("probe.rs"), "fn main() {}")?;
    let mut rustc = Command::new(var("RUSTC")?);
    rustc.current_dir(out).args(["probe.rs", "--target", &var("TARGET")?, "-Clink-arg=-Wl,--fatal-warnings"]);
    rustc.args(var("CARGO_ENCODED_RUSTFLAGS")?.split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    Ok(succeeds(rustc.arg(format!("-Clink-arg={argument}"))))
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PLUGINS}");
    let out = PathBuf::from(var("OUT_DIR")?);
    pack_plugins(&out)?;
    if var("PROFILE")? == "release" && links_with(FOLD_IDENTICAL_CODE, &out)? {
        println!("cargo::rustc-link-arg-bins={FOLD_IDENTICAL_CODE}");
    }
    Ok(())
}
