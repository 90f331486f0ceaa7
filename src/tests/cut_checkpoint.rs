//! Damage to an image whose power was cut before a checkpoint had taken all the logged blocks home.

use std::ops::Range;

use super::power_cut::cuts;
use super::{
    ALLOCATE, MIB, content, copy, finish, get_block, image, killed_after, make_file, mount,
    pattern, read_only, repair, spoil, tiny, wipe,
};
use crate::device::Memory;
use crate::device::faulty::Record;
use crate::fs::Fs;
use crate::fs::fsck::Finding;
use crate::layout::{self, BLOCK, BLOCK64, Ino, Kind, LOG_START, Label, SUPERBLOCK, Superblock};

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

fn holds_table(image: &Memory, slot: u32) -> bool {
    Label::read(Kind::Sums, &get_block(image, slot).0).is_some()
}

#[test]
fn damaged_tables_cost_no_zeros_beside_a_group_that_the_log_has_made_ready() {
    let zeros = vec![0; 3 * BLOCK];
    let clean = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "zeros", &zeros);
    });
    let (states, slots) = cut_checkpoints(&clean, |fs| {
        fs.fallocate(make_file(fs, ROOT, "long", b""), 0, MIB, ALLOCATE).unwrap();
        make_file(fs, ROOT, "last", &pattern(0, 200 * BLOCK));
        fs.sync().unwrap();
        make_file(fs, ROOT, "later", b"");
    });
    let sb = read_only(&states[0]).unwrap().superblock();
    assert!(sb.ready_groups > read_only(&clean).unwrap().superblock().ready_groups);
    for (n, state) in states.iter().enumerate() {
        for slot in slots.clone().filter(|&slot| holds_table(state, slot)) {
            spoil(state, slot, |block| block[100..200].fill(7));
        }
        let repaired = read_only(&repair(state).0).unwrap();
        assert!(content(&repaired, Ino(2)).is_ok_and(|found| found == zeros), "{n}");
        assert!(content(&repaired, Ino(3)).is_ok_and(|found| found == [0; MIB as usize]), "{n}");
    }
}

#[test]
fn damaged_tables_cost_no_zeros_in_groups_that_the_log_has_added() {
    let killed = killed_after(&image(16 * MIB, |_| {}), |fs| {
        fs.resize(Some(24 * MIB), None).unwrap();
        fs.fallocate(make_file(fs, ROOT, "long", b""), 0, 20 * MIB, ALLOCATE).unwrap();
        make_file(fs, ROOT, "last", &pattern(0, 200 * BLOCK));
        fs.sync().unwrap();
        make_file(fs, ROOT, "later", b"");
    });
    let home: Superblock = *layout::body(&get_block(&killed, SUPERBLOCK.get()).0);
    assert!(read_only(&killed).unwrap().superblock().ready_groups > home.groups() + 1);
    for slot in (LOG_START.get()..home.backup().get()).filter(|&slot| holds_table(&killed, slot)) {
        spoil(&killed, slot, |block| block[100..200].fill(7));
    }
    let repaired = read_only(&repair(&killed).0).unwrap();
    assert!(content(&repaired, Ino(2)).unwrap() == vec![0; 20 * MIB as usize]);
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
            let may_lose = !holds_table(state, slot) && report.findings.iter().any(is_loss);
            assert!(is_whole(&repaired) || may_lose, "{n}, {slot}: {:?}", report.findings);
        }
    }
}

#[test]
fn a_new_group_whose_bitmaps_cannot_go_home_yet_is_used_all_the_same() {
    let (fs, device) = mount(&image(4 * MIB, |_| {}), tiny());
    let home = fs.superblock().group(1).get();
    let offset = u64::from(home) * BLOCK64;
    device.refuse_writes(offset..offset + BLOCK64);
    let bytes = pattern(0, 300 * BLOCK);
    let file = make_file(&fs, ROOT, "f", &bytes);
    fs.sync().unwrap();
    assert!(fs.superblock().ready_groups > 1 && get_block(&device.memory, home).0 == [0; BLOCK]);
    assert!(content(&read_only(&device.memory).unwrap(), file).unwrap() == bytes);
    device.mend();
    finish(fs, &device);
}
