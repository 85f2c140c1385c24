//! Keeps the binary small: packs the standard plugins, and asks the linker for what it can do.

use std::env::{var, var_os};
use std::error::Error;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use flate2::Compression;
use flate2::write::GzEncoder;

const PLUGINS: &str = "../plugins/dist";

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

/// An older C library cannot load a program with packed relocations.
fn has_glibc_2_36(out: &Path) -> std::io::Result<bool> {
    fs::write(out.join("probe.c"), "#include <features.h>\n#if !__GLIBC_PREREQ(2, 36)\n#error\n#endif\n")?;
    let compiler = var_os("RUSTC_LINKER").unwrap_or("cc".into());
    Ok(succeeds(Command::new(compiler).current_dir(out).args(["-E", "probe.c"])))
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PLUGINS}");
    let out = PathBuf::from(var("OUT_DIR")?);
    pack_plugins(&out)?;
    if var("PROFILE")? == "release" {
        // Each saves about 4 MB: generic code has many identical functions, and time zones many pointers.
        for (argument, is_usable) in [("-Wl,--icf=all", true), ("-Wl,-z,pack-relative-relocs", has_glibc_2_36(&out)?)] {
            if is_usable && links_with(argument, &out)? {
                println!("cargo::rustc-link-arg-bins={argument}");
            }
        }
    }
    Ok(())
}
