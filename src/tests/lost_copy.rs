//! A crashed log that has lost its newest copy of a table of checksums, or of file data.

use super::power_cut::cuts;
use super::{
    ALLOCATE, MIB, content, copy, get_block, image, killed_after, make_file, pattern, put_block,
    read_only, repair, repair_on, wipe,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::error::Error;
use crate::fs::Fs;
use crate::layout::{BLOCK, BLOCK64, Ino, Kind, LOG_START};

const ROOT: Ino = Ino::ROOT;

/// Like `killed_after`, but another transaction follows `change`, because damage to the last one would
/// only drop it.
pub fn killed_well_after(image: &Memory, change: impl FnOnce(&Fs)) -> Memory {
    killed_after(image, |fs| {
        change(fs);
        fs.sync().unwrap();
        make_file(fs, ROOT, "later", b"");
    })
}

/// The first slot of the log whose content `is_wanted`.
fn find_slot(image: &Memory, is_wanted: impl Fn(&[u8]) -> bool) -> u32 {
    (LOG_START.get()..).find(|&slot| is_wanted(&get_block(image, slot).0)).unwrap()
}

/// The first slot of the log that holds the first table of `group`.
pub fn table_slot(image: &Memory, group: u32) -> u32 {
    find_slot(image, |block| Kind::Sums.of(group, 0).is_on(block))
}

#[test]
fn data_in_the_log_outlives_its_table_unless_it_is_damaged_too() {
    let mut bytes = pattern(0, 4 * BLOCK);
    bytes[BLOCK..=2 * BLOCK].fill(0);
    let crashed = killed_well_after(&image(4 * MIB, |_| {}), |fs| {
        make_file(fs, ROOT, "f", &bytes);
    });
    let table = table_slot(&crashed, 0);
    let repaired = read_only(&repair(&wipe(&crashed, [table])).0).unwrap();
    assert!(content(&repaired, Ino(2)).unwrap() == bytes);

    let data = find_slot(&crashed, |block| block == &bytes[..BLOCK]);
    let repaired = read_only(&repair(&wipe(&crashed, [table, data])).0).unwrap();
    assert!(matches!(content(&repaired, Ino(2)), Err(Error::Mismatch(_))));
}

#[test]
fn a_repair_that_is_cut_off_leaves_no_outdated_table_to_be_trusted() {
    let bytes = pattern(0, 4 * BLOCK);
    let preallocated = image(4 * MIB, |fs| {
        fs.fallocate(make_file(fs, ROOT, "preallocated", b""), 0, 4 * BLOCK64, ALLOCATE).unwrap();
    });
    let crashed = killed_well_after(&preallocated, |fs| {
        fs.write(Ino(2), 0, &bytes).unwrap();
        make_file(fs, ROOT, "new", &bytes);
    });
    let table = table_slot(&crashed, 0);
    let damaged = wipe(&crashed, [table]);
    let device = Faulty::new(copy(&damaged));
    repair_on(device.clone());
    let check = |state: Memory, at| {
        let repaired = read_only(&repair(&state).0).unwrap();
        let is_whole = |ino| content(&repaired, ino).is_ok_and(|found| found == bytes);
        if is_whole(Ino(2)) && is_whole(Ino(3)) { Ok(()) } else { Err(at) }
    };
    cuts(&damaged, &device.records(), &mut fastrand::Rng::with_seed(0), 6, check).unwrap();
}

#[test]
fn an_outdated_table_is_no_sign_that_the_zeros_after_it_are_damage() {
    let preallocated = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "changed", &pattern(0, BLOCK));
        fs.fallocate(make_file(fs, ROOT, "preallocated", b""), 0, BLOCK64, ALLOCATE).unwrap();
    });
    let crashed = killed_well_after(&preallocated, |fs| {
        fs.write(Ino(2), 0, b"logged").unwrap();
    });
    let table = table_slot(&crashed, 0);
    // The root and the changed file come from the log, so their homes prove nothing.
    let repaired = read_only(&repair(&wipe(&crashed, [table])).0).unwrap();
    assert!(content(&repaired, Ino(3)).unwrap() == [0; BLOCK]);
}

#[test]
fn a_lost_copy_costs_nothing_if_a_checkpoint_has_taken_it_home() {
    let old = image(4 * MIB, |fs| {
        make_file(fs, ROOT, "f", &pattern(0, BLOCK));
    });
    let bytes = pattern(1, BLOCK);
    let crashed = killed_well_after(&old, |fs| {
        fs.write(Ino(2), 0, &bytes).unwrap();
    });
    let fs = read_only(&crashed).unwrap();
    let copies = [
        (find_slot(&crashed, |block| block == bytes), fs.stat(Ino(2)).unwrap().addr[0]),
        (table_slot(&crashed, 0), fs.superblock().table(0, 0).get()),
    ];
    for (slot, home) in copies {
        let damaged = wipe(&crashed, [slot]);
        put_block(&damaged, home, &get_block(&crashed, slot).0);
        let (repaired, report) = repair(&damaged);
        assert!(report.is_harmless(), "{:?}", report.findings);
        assert!(content(&read_only(&repaired).unwrap(), Ino(2)).unwrap() == bytes);
    }
}
