//! What is downloaded for programs that jump about in a file: model loaders, and readers of a few columns.

use std::{fs::File, os::unix::fs::FileExt};

use larder_e2e::{Bucket, MIB, Mount, assert_same, pattern, wait_until};

const SIZE: usize = 96 * MIB;

fn mounted(name: &str) -> (Bucket, Mount, Vec<u8>) {
    let (bucket, bytes) = (Bucket::new(&format!("pattern-{}", name.replace('.', "-"))), pattern(1, SIZE));
    bucket.put(name, &bytes);
    let mount = Mount::of(&bucket, &[]).started();
    (bucket, mount, bytes)
}

fn read_at(file: &File, bytes: &[u8], offset: usize, length: usize) {
    let mut read = vec![0; length];
    file.read_exact_at(&mut read, offset as u64).unwrap();
    assert_same(&read, &bytes[offset..offset + length], "a range");
}

#[test]
fn a_reader_of_a_few_columns_gets_little_more() {
    let (bucket, mut mount, bytes) = mounted("table.parquet");
    let file = File::open(mount.path("table.parquet")).unwrap();
    read_at(&file, &bytes, SIZE - (64 << 10), 64 << 10);
    (0..8).for_each(|group| read_at(&file, &bytes, 5 * MIB + group * (11 * MIB + 777), MIB + 50));
    drop(file);
    assert_eq!(
        mount
            .sh("python3 -c 'import mmap; print(mmap.mmap(0, 0, prot=mmap.PROT_READ)[5 << 20])' < table.parquet")
            .trim(),
        bytes[5 * MIB].to_string()
    );
    mount.stop();
    assert!(bucket.downloaded() as usize <= 8 * MIB * 13 / 10, "downloaded {}", bucket.downloaded());
}

#[test]
fn weights_are_loaded_whole_for_one_tensor_but_not_for_their_header() {
    let (bucket, mut mount, bytes) = mounted("model.safetensors");
    read_at(&File::open(mount.path("model.safetensors")).unwrap(), &bytes, 0, 100 << 10);
    mount.stop();
    assert!(bucket.downloaded() as usize <= SIZE / 8, "downloaded {}", bucket.downloaded());

    mount.start();
    read_at(&File::open(mount.path("model.safetensors")).unwrap(), &bytes, 70 * MIB, 4096);
    wait_until("the whole file", || mount.status("model.safetensors")["cached_bytes"] == SIZE);
    assert_same(&mount.read("model.safetensors"), &bytes, "the weights");
}

/// Touches sixteen places, which are too few to be most of the file.
const TOUCH: &str = "python3 -c '
import mmap, time
view = mmap.mmap(0, 0, prot=mmap.PROT_READ)
for at in range(16):
    view[(at * 7 % 16 * 5 + 2) << 20]
    time.sleep(0.1)
' < weights";

#[test]
fn any_file_that_is_mapped_and_touched_all_over_is_loaded_whole() {
    let (_bucket, mount, bytes) = mounted("weights");
    mount.sh(TOUCH);
    wait_until("the whole file", || mount.status("weights")["cached_bytes"] == SIZE);
    assert_same(&mount.read("weights"), &bytes, "the weights");
}
