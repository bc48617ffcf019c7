//! The manifest's records as bytes: a magic number, a length, a CRC-32C, and that many bytes of postcard.

use std::{
    borrow::Cow,
    io::{self, Read, Seek},
};

use serde::{Deserialize, Serialize};

use super::Op;

/// Starts each record, so that reading can go on after a damaged one.
const MAGIC: u32 = 0x9d4c_7264;
const HEADER: usize = 12;
/// CRC-32C's, with the lowest bit first.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// Variants are stored by position: add new ones at the end.
#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// Written at each start. What was written under another boot of the machine may not have reached the disk.
    Start { boot: String, node: String },
    /// Steps that take effect together, on the entry in this slot.
    Entry(u64, Cow<'a, [Op]>),
    /// Records were lost here. A torn last record is normal, and does not count.
    Gap,
}

/// How reading ended.
#[derive(Debug, Default)]
pub struct Decoded {
    /// Up to the end of the last record that could be read.
    pub len: u64,
    /// Records had a flipped bit, which was put right in memory.
    pub corrected: bool,
}

pub fn encode(record: &Record) -> io::Result<Vec<u8>> {
    let mut frame = Vec::with_capacity(256);
    frame.resize(HEADER, 0);
    let mut frame = postcard::to_extend(record, frame).map_err(io::Error::other)?;
    let len = u32::try_from(frame.len() - HEADER).map_err(io::Error::other)?;
    let header = [MAGIC, len, crc_fast::crc32_iscsi(&frame[HEADER..])].map(u32::to_le_bytes);
    frame[..HEADER].copy_from_slice(header.as_flattened());
    Ok(frame)
}

/// Passes on every record in the next `size` bytes that is intact or has one flipped bit. For bytes in memory, give it
/// an [`io::Cursor`].
pub fn decode(mut bytes: impl Read + Seek, size: u64, mut each: impl FnMut(Record)) -> io::Result<Decoded> {
    let (mut at, mut payload, mut end) = (0, Vec::new(), Decoded::default());
    // A record that has all its bytes was not torn by a crash.
    let mut lost_whole = false;
    while let Some(left) = size.checked_sub(at + HEADER as u64) {
        let mut header = [[0; 4]; 3];
        bytes.read_exact(header.as_flattened_mut())?;
        let [magic, len, sum] = header.map(u32::from_le_bytes);
        // Only where a record is known to start is there little risk of making one up.
        let (expected, flips) = (at == end.len, (magic ^ MAGIC).count_ones());
        let mut attempt = |len: u32, may_correct: bool| -> io::Result<_> {
            if u64::from(len) > left {
                return Ok(None);
            }
            payload.resize(len as usize, 0);
            bytes.read_exact(&mut payload)?;
            let syndrome = crc_fast::crc32_iscsi(&payload) ^ sum;
            let intact = syndrome == 0 || (may_correct && correct(&mut payload, syndrome));
            if let Some(Ok((record, []))) = intact.then(|| postcard::take_from_bytes::<Record>(&payload)) {
                return Ok(Some((record, len, syndrome != 0)));
            }
            bytes.seek_relative(-i64::from(len)).map(|()| None)
        };
        let mut found = if flips <= u32::from(expected) { attempt(len, expected && flips == 0)? } else { None };
        if found.is_none() && expected && flips == 0 {
            let mut lens: Vec<_> = (0..u32::BITS).map(|bit| len ^ (1 << bit)).collect();
            lens.sort_unstable();
            found = lens.into_iter().find_map(|len| attempt(len, false).transpose()).transpose()?;
        }
        if let Some((record, true_len, corrected)) = found {
            if !expected {
                each(Record::Gap);
            }
            each(record);
            at += HEADER as u64 + u64::from(true_len);
            end = Decoded { len: at, corrected: end.corrected || corrected || flips > 0 || true_len != len };
            lost_whole = false;
        } else {
            lost_whole |= flips == 0 && u64::from(len) == left;
            bytes.seek_relative(1 - HEADER as i64)?;
            at += 1;
        }
    }
    if lost_whole {
        each(Record::Gap);
    }
    Ok(end)
}

/// Flips back the one bit, of the payload or of its checksum, that accounts for the checksums' difference. A CRC is
/// linear, so that difference depends only on how far from the end the bit is.
fn correct(payload: &mut [u8], syndrome: u32) -> bool {
    let mut difference = 1;
    let mut is_flipped = |_: &usize| {
        difference = (difference >> 1) ^ ((difference & 1) * POLYNOMIAL);
        difference == syndrome
    };
    syndrome.is_power_of_two()
        || (0..payload.len() * 8).rev().find(&mut is_flipped).map(|bit| payload[bit / 8] ^= 1 << (bit % 8)).is_some()
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::Index};

    use super::*;

    fn encoded(text: &str) -> Vec<u8> {
        encode(&Record::Start { boot: text.into(), node: String::new() }).unwrap()
    }

    /// A gap is None.
    fn decoded(bytes: &[u8]) -> (Vec<Option<String>>, Decoded) {
        let mut found = Vec::new();
        let text = |record: Record| if let Record::Start { boot, .. } = record { Some(boot) } else { None };
        let end = decode(io::Cursor::new(bytes), bytes.len() as u64, |record| found.push(text(record))).unwrap();
        (found, end)
    }

    #[test]
    fn any_one_flipped_bit_is_corrected() {
        let texts = ["first", "", "the last, which must not pass for a torn one"];
        let whole = texts.map(encoded).concat();
        assert!(!decoded(&whole).1.corrected);
        for bit in 0..whole.len() * 8 {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let (found, end) = decoded(&bytes);
            assert_eq!(found, texts.map(|text| Some(text.to_owned())), "bit {bit}");
            assert!(end.corrected && end.len == whole.len() as u64);
        }
    }

    #[test]
    fn a_last_record_that_is_damaged_is_told_from_a_torn_one() {
        let mut bytes = ["first", "last"].map(encoded).concat();
        assert_eq!(decoded(&bytes[..bytes.len() - 1]).0, [Some("first".into())]);
        *bytes.last_mut().unwrap() ^= 3;
        assert_eq!(decoded(&bytes).0, [Some("first".into()), None]);
    }

    proptest! {
        #[test]
        fn damage_costs_only_the_records_that_it_touches(
            texts in vec(".{0,40}", 1..12),
            flips in vec((any::<Index>(), 1..=255u8), 0..4),
            cut in 0..30usize,
        ) {
            let frames = Vec::from_iter(texts.iter().map(|text| encoded(text)));
            let mut bytes = frames.concat();
            flips.iter().for_each(|(at, bits)| *at.get_mut(&mut bytes) ^= bits);
            bytes.truncate(bytes.len().saturating_sub(cut));

            let (mut wanted, mut at, mut in_step) = (Vec::new(), 0, true);
            for (text, frame) in texts.into_iter().zip(frames) {
                let flipped = |found: &[u8]| found.iter().zip(&frame).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>();
                let readable = bytes.get(at..at + frame.len()).is_some_and(|found| flipped(found) <= in_step.into());
                wanted.extend((readable && !in_step).then_some(None));
                wanted.extend(readable.then_some(Some(text)));
                (at, in_step) = (at + frame.len(), readable);
            }
            let mut found = decoded(&bytes).0;
            found.pop_if(|last| last.is_none() && !in_step);
            prop_assert_eq!(found, wanted);
        }
    }
}
