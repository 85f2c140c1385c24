fn main() {
    edgehost::main()
}
