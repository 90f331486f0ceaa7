//! A crashed log that has lost its newest copy of a table of checksums, or of file data.

use super::power_cut::cuts;
use super::{
    ALLOCATE, MIB, content, copy, get_block, image, killed_after, make_file, pattern, put_block,
    read_only, refused_paths, repair, repair_on, unverified, wipe,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::fs::Fs;
use crate::layout::{BLOCK, BLOCK64, Ino, Kind, LOG_START};

const ROOT: Ino = Ino::ROOT;

/// Like `killed_after`, but another transaction follows `change`, because damage to the last one would
/// only drop it.
fn killed_well_after(image: &Memory, change: impl FnOnce(&Fs)) -> Memory {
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
fn table_slot(image: &Memory, group: u32) -> u32 {
    find_slot(image, |block| Kind::Sums.of(group, 0).is_on(block))
}

#[test]
fn a_lost_copy_of_a_table_costs_only_the_checksums_that_had_changed() {
    let bytes = pattern(0, 4 * BLOCK);
    let old = image(4 * MIB, |fs| _ = make_file(fs, ROOT, "old", &bytes));
    let crashed = killed_well_after(&old, |fs| _ = make_file(fs, ROOT, "new", &bytes));
    let repaired = repair(&wipe(&crashed, [table_slot(&crashed, 0)])).0;
    assert_eq!(refused_paths(&repaired), ["/new"]);
    assert!(content(&unverified(&repaired), Ino(3)).unwrap() == bytes);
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
        let repaired = repair(&state).0;
        let is_whole = |ino| content(&unverified(&repaired), ino).is_ok_and(|found| found == bytes);
        let is_refused = refused_paths(&repaired) == ["/new", "/preallocated"];
        if is_refused && is_whole(Ino(2)) && is_whole(Ino(3)) { Ok(()) } else { Err(at) }
    };
    cuts(&damaged, &device.records(), &mut fastrand::Rng::with_seed(0), 6, check).unwrap();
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
