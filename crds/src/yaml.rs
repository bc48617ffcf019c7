//! Resources in files. The only module that knows the YAML library.

mod expansion;

use std::{fs::File, io::Read, path::Path};

use larder_protocol::{Error, Result};
use serde::{Deserialize, de::DeserializeSeed};
use serde_json::Value;

use crate::{CacheMountSpec, GROUP, Spec, VERSION};

const MAX_FILE_BYTES: u64 = 1 << 20;
/// The parser's time grows with the square of the nesting, and only then does it apply its own limit.
const MAX_BRACKETS: usize = 10_000;
/// The parser compares each `%TAG` with all before it, and copies its prefix into each tag that uses it.
const MAX_DIRECTIVES: usize = 100;
const MAX_DIRECTIVE_BYTES: usize = 128;
/// The parser limits how often aliases are followed, but not how much each of them copies.
const MAX_EXPANDED_BYTES: usize = 16 << 20;

/// The one CacheMount in a YAML or JSON file, which may hold other resources too. Blocks.
pub fn read_cache_mount(path: &Path) -> Result<CacheMountSpec> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(Error::invalid("larger than 1 MiB, so not a CacheMount"));
        }
        cache_mount(&bytes)
    };
    read().map_err(|error| error.context(path.display()))
}

fn cache_mount(bytes: &[u8]) -> Result<CacheMountSpec> {
    let text = decode(bytes).ok_or_else(|| Error::invalid("not text; save it as UTF-8"))?;
    if text.matches(['[', '{']).count() > MAX_BRACKETS {
        return Err(Error::invalid(format!("more than {MAX_BRACKETS} brackets, so not a CacheMount")));
    }
    check_directives(&text)?;
    let documents = || serde_yaml::Deserializer::from_str(text.trim_start_matches('\u{feff}'));
    let bad = |error: &dyn std::fmt::Display| Error::invalid(format!("bad YAML: {error}"));
    let mut budget = expansion::Budget::new(MAX_EXPANDED_BYTES);
    documents().try_for_each(|document| budget.deserialize(document)).map_err(|error| bad(&error))?;
    let (mut mounts, mut other) = (Vec::new(), None);
    for document in documents() {
        // By way of YAML's own values, which refuse a key that is given twice.
        let mut document = serde_yaml::Value::deserialize(document).map_err(|error| bad(&error))?;
        document.apply_merge().map_err(|error| bad(&error))?;
        let document = serde_json::to_value(document).map_err(|error| bad(&error))?;
        if document["kind"] == CacheMountSpec::KIND {
            mounts.push(document);
        } else if let Some(kind) = document["kind"].as_str() {
            other = Some(String::from_iter(kind.chars().take(64)));
        }
    }
    let [mount] = mounts.as_slice() else {
        let hint = other.filter(|_| mounts.is_empty()).map(|kind| format!(" (the last has {kind:?})"));
        let (count, hint) = (mounts.len(), hint.unwrap_or_default());
        return Err(Error::invalid(format!("{count} documents have `kind: CacheMount`{hint}; there must be one")));
    };
    if mount["apiVersion"] != format!("{GROUP}/{VERSION}") {
        return Err(Error::invalid(format!("apiVersion: {} is not {GROUP}/{VERSION}", mount["apiVersion"])));
    }
    let known = ["apiVersion", "kind", "metadata", "spec", "status"];
    if let Some(name) = mount.as_object().and_then(|fields| fields.keys().find(|name| !known.contains(&name.as_str())))
    {
        return Err(Error::invalid(format!("unknown field `{name}`; settings go under `spec`")));
    }
    CacheMountSpec::parse(mount.get("spec").unwrap_or(&Value::Null))
}

fn check_directives(text: &str) -> Result<()> {
    let lines = text.split(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}']);
    let directives = lines.map(|line| line.trim_start_matches('\u{feff}')).filter(|line| line.starts_with("%TAG"));
    for (before, directive) in directives.enumerate() {
        if before == MAX_DIRECTIVES || directive.len() > MAX_DIRECTIVE_BYTES {
            return Err(Error::invalid(format!(
                "more than {MAX_DIRECTIVES} %TAG lines, or one over {MAX_DIRECTIVE_BYTES} bytes; a CacheMount needs none"
            )));
        }
    }
    Ok(())
}

/// UTF-8, or the UTF-16 that PowerShell's `>` writes.
pub fn decode(bytes: &[u8]) -> Option<String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.to_vec()).ok(),
    };
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

#[cfg(test)]
pub fn to_text(value: &Value) -> String {
    let mut value = value.clone();
    value.sort_all_objects();
    serde_yaml::to_string(&value).unwrap()
}

#[cfg(test)]
mod tests {
    use larder_protocol::{policy::VolumeSpec, units::Span};

    use super::*;

    const FILE: &str = "kind: Secret\n---\n---\napiVersion: larderfs.io/v1alpha1\nkind: CacheMount\nspec:\n  \
        source: {url: \"s3://data/é\"}\n  refreshInterval: 0\n  imported:\n    fileMode: 0644\n    dirMode: 0o750\n";

    #[test]
    fn every_encoding_gives_the_same_settings() {
        let marked = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
        let encodings: [Vec<u8>; 5] = [
            FILE.into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            FILE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for bytes in encodings {
            let volume = cache_mount(&bytes).unwrap().volume(VolumeSpec::default()).unwrap();
            assert_eq!(volume.source.unwrap().url, "s3://data/é");
            assert_eq!((volume.imported.file_mode, volume.imported.dir_mode), (0o644, 0o750));
            assert_eq!(volume.refresh_interval, Span::secs(0));
        }
    }

    fn tags(count: usize, line_end: &str) -> String {
        (0..count).map(|number| format!("%TAG !{number:x}! a{line_end}")).collect()
    }

    #[test]
    fn a_few_directives_do_no_harm() {
        cache_mount(format!("%YAML 1.1\n{}---\n{FILE}", tags(100, "\n")).as_bytes()).unwrap();
    }

    #[test]
    fn a_bad_file_is_refused_with_the_cause() {
        for (bytes, cause) in [
            (Vec::new(), "0 documents"),
            (format!("{FILE}---\n{FILE}").into(), "2 documents"),
            (FILE.replace("v1alpha1", "v2").into(), "apiVersion"),
            (FILE.replace("spec:", "specs:").into(), "`specs`"),
            (format!("{FILE}  refreshInterval: 1s\n").into(), "duplicate"),
            (format!("{FILE}\tquota: [").into(), "line"),
            ("[".repeat(500_000).into(), "brackets"),
            (format!("{}---\n{FILE}", tags(65_000, "\n")).into(), "%TAG lines"),
            (format!("{}---\n{FILE}", tags(101, "\u{85}")).into(), "%TAG lines"),
            (format!("%TAG !a! {}\n---\n{FILE}", "a".repeat(500_000)).into(), "%TAG lines"),
            (String::from_iter((0..80_000).map(|number| format!("{number}.5: 1\n"))).into(), "keys are fractions"),
            (FILE.replace("CacheMount", "cachemount").into(), "the last has \"cachemount\""),
            (vec![0xc3, 0x28, 0xff], "UTF-8"),
        ] {
            let message = cache_mount(&bytes).unwrap_err().message;
            assert!(message.contains(cause), "{message}");
        }
    }

    proptest::proptest! {
        #[test]
        fn a_garbled_file_gives_settings_or_a_refusal(
            at: proptest::sample::Index,
            lost in 0..20usize,
            new in "([-:\\[\\]{}&*!|>'\"#%, \n\t0-9a]|<<|---|ttl|rules|quota|\\PC){0,8}",
        ) {
            let mut bytes = Vec::from(FILE);
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + lost), new.bytes());
            match cache_mount(&bytes).and_then(|spec| spec.volume(VolumeSpec::default())) {
                Ok(volume) => assert_eq!(VolumeSpec::from_json(&volume.to_json()), Ok(volume)),
                Err(error) => assert_eq!(error.errno, Error::invalid("").errno),
            }
        }
    }
}
