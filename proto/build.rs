use prost::Message;

const FILES: &[&str] = &["clickhouse.proto", "admin.proto"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    FILES.iter().for_each(|file| println!("cargo:rerun-if-changed={file}"));
    let descriptors = protox::compile(FILES, ["."])?;
    std::fs::write(format!("{}/descriptors.bin", std::env::var("OUT_DIR")?), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().bytes(".").compile_fds(descriptors)?;
    Ok(())
}
