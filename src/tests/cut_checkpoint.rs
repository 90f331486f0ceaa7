//! Damage to an image whose power was cut before a checkpoint had taken all the logged blocks home.

use std::ops::Range;

use super::power_cut::cuts;
use super::{
    MIB, content, copy, finish, get_block, image, make_file, mount, pattern, read_only, repair,
    spoil, tiny, wipe,
};
use crate::device::Memory;
use crate::device::faulty::Record;
use crate::fs::Fs;
use crate::fsck::Finding;
use crate::layout::{BLOCK, BLOCK64, Ino, LOG_START};

const ROOT: Ino = Ino::ROOT;

/// Syncs `change`, and returns the images that a cut can leave once the checkpoint after it has taken
/// something home. That is the checkpoint of the unmount, or of the recovery after a kill. Also returns
/// the slots of the log that `change` has used.
fn cut_checkpoints(clean: &Memory, change: impl FnOnce(&Fs)) -> (Vec<Memory>, Range<u32>) {
    let (fs, device) = mount(clean, tiny());
    let first_home = fs.superblock().backup().get();
    change(&fs);
    fs.sync().unwrap();
    let killed = copy(&device.memory);
    let synced = device.record_count();
    finish(fs, &device);
    let (fs, recovering) = mount(&killed, tiny());
    finish(fs, &recovering);

    let mut states = Vec::new();
    for records in [&device.records()[synced..], &recovering.records()] {
        let homes = Vec::from_iter(written_blocks(records).filter(|&block| block >= first_home));
        let keep = |state: Memory, _| {
            let is_installed =
                |&home: &u32| get_block(&state, home).0 != get_block(&killed, home).0;
            if homes.iter().any(is_installed) && !read_only(&state).unwrap().is_clean() {
                states.push(state);
            }
            Ok::<(), ()>(())
        };
        cuts(&killed, records, &mut fastrand::Rng::with_seed(0), 12, keep).unwrap();
    }
    assert!(states.len() >= 10, "{}", states.len());
    let records = device.records();
    let last_slot = written_blocks(&records[..synced]).filter(|&block| block < first_home).max();
    (states, LOG_START.get()..last_slot.unwrap() + 1)
}

fn written_blocks(records: &[Record]) -> impl Iterator<Item = u32> {
    records.iter().filter_map(Record::as_write).flat_map(|(offset, bytes)| {
        (offset / BLOCK64) as u32..((offset + bytes.len() as u64) / BLOCK64) as u32
    })
}

#[test]
fn damage_to_the_last_transaction_is_noticed_once_a_part_of_it_is_home() {
    let clean = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "f", &pattern(0, 2 * BLOCK));
    });
    let bytes = pattern(2, 2 * BLOCK);
    let (states, slots) = cut_checkpoints(&clean, |fs| {
        fs.write(Ino(2), 0, &pattern(1, BLOCK)).unwrap();
        fs.sync().unwrap();
        fs.write(Ino(2), 0, &bytes).unwrap();
    });
    for (n, state) in states.iter().enumerate() {
        for slot in slots.clone() {
            let is_whole = |image| {
                let read = read_only(image).and_then(|fs| content(&fs, Ino(2)));
                read.is_ok_and(|found| found == bytes)
            };
            let flipped = copy(state);
            spoil(&flipped, slot, |block| block[1000] ^= 1);
            let (mended, report) = repair(&flipped);
            assert!(report.is_harmless() && is_whole(&mended), "{n}, {slot}");

            let (repaired, report) = repair(&wipe(state, [slot]));
            let is_loss = |finding: &Finding| matches!(finding, Finding::Loss(_));
            let may_lose = report.findings.iter().any(is_loss);
            assert!(is_whole(&repaired) || may_lose, "{n}, {slot}: {:?}", report.findings);
        }
    }
}
