fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut files = std::fs::read_dir("proto")?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .skip_debug([".larder.v1.Credentials"])
        .type_attribute(".larder.v1.ContentId", "#[derive(PartialOrd, Ord, serde::Serialize, serde::Deserialize)]")
        .type_attribute(".larder.v1.Object", "#[derive(serde::Serialize, serde::Deserialize)]")
        .type_attribute(".larder.v1.LoadPhase", "#[derive(serde::Serialize, serde::Deserialize)]")
        .compile_fds(protox::compile(files, ["proto"])?)?;

    // tonic has no hook for a client's calls that leaves its `Channel` the same type.
    let file = std::path::Path::new(&std::env::var("OUT_DIR")?).join("larder.v1.rs");
    let mut code = std::fs::read_to_string(&file)?;
    for kind in ["unary", "client_streaming", "server_streaming", "streaming"] {
        let call = format!("self.inner.{kind}(req, path, codec)");
        code = code.replace(&call, &format!("crate::observe::rpc::client(path.clone().path(), {call})"));
    }
    assert_eq!(code.matches("rpc::client(").count(), code.matches("GrpcMethod::new(").count());
    Ok(std::fs::write(file, code)?)
}
