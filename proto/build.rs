//! Generates the Rust types from the `.proto` files, without needing `protoc`, and a listing of their wire format.

use std::path::Path;

use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

fn list_enums(scope: &str, enums: &[EnumDescriptorProto], lines: &mut Vec<String>) {
    for each in enums {
        lines.extend(
            each.value.iter().map(|value| format!("{scope}.{} {} {}", each.name(), value.number(), value.name())),
        );
    }
}

fn list_messages(scope: &str, messages: &[DescriptorProto], lines: &mut Vec<String>) {
    for message in messages {
        let scope = format!("{scope}.{}", message.name());
        for field in &message.field {
            let kind = field.type_name.clone().unwrap_or_else(|| format!("{:?}", field.r#type()));
            let group = field.oneof_index.and_then(|at| message.oneof_decl.get(at as usize));
            let label = group.map_or_else(|| format!("{:?}", field.label()), |group| format!("oneof:{}", group.name()));
            lines.push(format!("{scope} {} {} {label} {kind}", field.number(), field.name()));
        }
        for range in &message.reserved_range {
            lines.extend((range.start()..range.end()).map(|number| format!("{scope} {number} reserved")));
        }
        list_enums(&scope, &message.enum_type, lines);
        list_messages(&scope, &message.nested_type, lines);
    }
}

/// A line for each field, reserved field number, enum value and call.
fn listing(descriptors: &FileDescriptorSet) -> String {
    let mut lines = Vec::new();
    for file in &descriptors.file {
        list_enums(file.package(), &file.enum_type, &mut lines);
        list_messages(file.package(), &file.message_type, &mut lines);
        for (service, call) in
            file.service.iter().flat_map(|service| service.method.iter().map(move |call| (service, call)))
        {
            let [input, output] =
                [call.client_streaming(), call.server_streaming()].map(|is| if is { "stream:" } else { "" });
            let name = format!("{}.{} {}", file.package(), service.name(), call.name());
            lines.push(format!("{name} {input}{} {output}{}", call.input_type(), call.output_type()));
        }
    }
    lines.join("\n")
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=ozone");
    let mut files = Vec::new();
    for entry in std::fs::read_dir("ozone/v1")? {
        files.push(entry?.path());
    }
    files.retain(|file| file.extension().is_some_and(|extension| extension == "proto"));
    files.sort();
    let descriptors = protox::compile(files, ["."])?;
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("wire.txt"), listing(&descriptors))?;
    tonic_prost_build::configure()
        // Payloads share the buffer that they arrived in. Small fields are copied, so they never pin a large one.
        .bytes(".ozone.v1.ChunkData.data")
        .bytes(".ozone.v1.TreePiece.bytes")
        .skip_debug([".ozone.v1.AccessKey", ".ozone.v1.AccessKeyRow", ".ozone.v1.OmCommand.NewAccessKey"])
        .skip_debug([".ozone.v1.IdentityCommand.SessionKey", ".ozone.v1.EncryptedRun"])
        .skip_debug([".ozone.v1.StoredAccessKey"])
        // A refusal is the error of most functions, so it is kept small.
        .boxed(".ozone.v1.Refusal.marker")
        .compile_fds(descriptors)?;
    Ok(())
}
