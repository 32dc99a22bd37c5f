//! Generates the Rust types from the `.proto` files, without needing `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=ozone");
    let files = ["base", "datanode", "om", "raft", "scm"].map(|name| format!("ozone/v1/{name}.proto"));
    tonic_prost_build::configure()
        // Payloads share the buffer that they arrived in. Small fields are copied, so they never pin a large one.
        .bytes(".ozone.v1.ChunkData.data")
        .bytes(".ozone.v1.TreePiece.bytes")
        .bytes(".ozone.v1.CheckpointPiece.Data.bytes")
        .skip_debug([".ozone.v1.AccessKey"])
        .compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
