fn main() {
    edgehost::support::process::exit(edgehost::cli::run())
}
