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
        .compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
