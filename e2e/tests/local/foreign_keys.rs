//! Buckets that other tools wrote. A key works both ways or is skipped with a warning, and is never altered.

use std::{collections::BTreeMap, fs, path::Path};

use larder_e2e::{Bucket, FlatBucket, Mount};

/// Many would turn into another of them if something trimmed, decoded, folded or normalised it.
const ODD_NAMES: &[&str] = &[
    "a",
    "A",
    "a ",
    " a",
    " ",
    "a b",
    "a+b",
    "a%20b",
    "a%2Fb",
    "%",
    "%2e%2e",
    "a\\b",
    "a?b#c",
    "a&amp;b",
    "a&b",
    "<a>",
    "'\"*",
    "a:b;c=d,e@f",
    "~{[|^`]}",
    "-rf",
    "...",
    "a.",
    ".a",
    "a_$folder$",
    "é",
    "e\u{301}",
    "日本語",
    "🥫",
    "\u{feff}a",
    "a\u{a0}",
    "a\u{85}",
    "a\u{2028}",
    "a\u{fffd}",
    "a\u{ffff}",
    "a\u{1}",
    "a\t",
    "a\n",
    "a\r",
    "a\r\n",
    "a\u{7f}",
];

type Objects = BTreeMap<String, Vec<u8>>;

/// Each holds its own key.
fn objects(keys: impl IntoIterator<Item = impl Into<String>>) -> Objects {
    keys.into_iter().map(Into::into).map(|key: String| (key.clone(), key.into())).collect()
}

fn files(root: &Path) -> Objects {
    let (mut found, mut left) = (Objects::new(), vec![root.to_owned()]);
    while let Some(path) = left.pop() {
        if path.is_dir() {
            left.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else {
            found.insert(path.strip_prefix(root).unwrap().to_str().unwrap().into(), fs::read(path).unwrap());
        }
    }
    found
}

fn mount_whole(bucket: &FlatBucket, flags: &[&str]) -> Mount {
    Mount::new("s3://data", &[&["--option", &format!("endpoint={}", bucket.proxy.endpoint())], flags].concat())
        .started()
}

/// Reads, rewrites and moves each object in `from/`, and returns what must then be in `to/`.
fn use_both_ways(mount: &Mount, written: &Objects) -> Objects {
    assert_eq!(&files(&mount.root()), written);
    let mut wanted = Objects::new();
    for (n, (key, bytes)) in written.iter().enumerate() {
        // The others are copied by the server.
        let bytes = if n % 2 == 0 { [bytes, &b" again"[..]].concat() } else { bytes.clone() };
        if n % 2 == 0 {
            fs::remove_file(mount.path(key)).unwrap();
            fs::write(mount.path(key), &bytes).unwrap();
        }
        wanted.insert(key.replacen("from/", "to/", 1), bytes);
    }
    mount.flush();
    mount.sh("mv from to");
    mount.flush();
    assert_eq!(files(&mount.root()), wanted);
    wanted
}

#[test]
fn odd_characters_work_both_ways_on_a_real_server() {
    // This server itself turns a backslash into a slash.
    let names = ODD_NAMES.iter().filter(|name| !name.contains('\\'));
    let (bucket, written) = (Bucket::new("odd-keys"), objects(names.map(|name| format!("from/{name}"))));
    written.iter().for_each(|(key, bytes)| bucket.put(key, bytes));
    let wanted = use_both_ways(&Mount::of(&bucket, &[]).started(), &written);
    assert_eq!(bucket.keys().len(), wanted.len());
    wanted.iter().for_each(|(key, bytes)| assert_eq!(bucket.get(key).as_ref(), Some(bytes), "{key:?}"));
}

#[test]
fn odd_directories_and_the_longest_names_work_both_ways_with_either_kind_of_listing() {
    for flags in [&[][..], &["--option", "disable_list_objects_v2=true"]] {
        let mut written = objects(ODD_NAMES.iter().map(|name| format!("from/{name}/{name}")));
        let longest = format!("from/{}{}", format!("{}/", "d".repeat(255)).repeat(3), "f".repeat(250));
        written.extend(objects([format!("from/{}", "é".repeat(127)), longest]));
        written.insert("from/empty".into(), Vec::new());
        let bucket = FlatBucket::new(written.clone());
        let wanted = use_both_ways(&mount_whole(&bucket, flags), &written);
        bucket.objects().retain(|key, _| !(key.starts_with("to/") && key.ends_with('/')));
        assert_eq!(*bucket.objects(), wanted);
    }
}

#[test]
fn keys_that_no_file_can_have_are_named_in_the_log_and_left_alone() {
    let long_name = format!("d/{}", "n".repeat(256));
    // Each with what the warning names: for a directory that is not shown, its prefix.
    let skipped = [
        ("/d/a", "/"),
        ("./d/a", "./"),
        ("../d/a", "../"),
        ("d//a", "d//"),
        ("d/./a", "d/./"),
        ("d/../d/a", "d/../"),
        ("d/.", "d/."),
        ("d/..", "d/.."),
        ("d/a\0", "d/a\0"),
        ("d/full/", "d/full/"),
        (&long_name, &long_name),
    ];
    let (hidden, shown) = (objects(skipped.map(|(key, _)| key)), objects(["d/a", "d/full/a", "both/a"]));
    let mut all: Objects = hidden.clone().into_iter().chain(shown.clone()).chain(objects(["both"])).collect();
    all.extend(["d/", "marked/"].map(|marker| (marker.into(), Vec::new())));
    let bucket = FlatBucket::new(all.clone());
    let mount = mount_whole(&bucket, &[]);
    assert_eq!(files(&mount.root()), shown);
    assert_eq!(mount.sh("ls -A . marked"), ".:\nboth\nd\nmarked\n\nmarked:\n");
    for named in skipped.map(|(_, named)| named).iter().chain(&["both"]) {
        assert!(mount.log().contains(&format!("key={named:?}")), "no warning names {named:?}");
    }
    mount.flush();
    assert_eq!(*bucket.objects(), all, "reading changed the bucket");

    mount.sh("echo new >d/a; rm d/full/a; rmdir marked");
    mount.flush();
    mount.sh("mv d e");
    mount.flush();
    mount.sh("rm -r e");
    mount.flush();
    let left: Objects = hidden.into_iter().chain(objects(["both", "both/a"])).collect();
    assert_eq!(*bucket.objects(), left);
}
