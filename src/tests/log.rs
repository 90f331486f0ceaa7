//! Damage in the log, and file data that looks like a log record or a superblock.

use std::sync::Arc;

use super::model::Model;
use super::op::data;
use super::power_cut::{check_clean, cuts};
use super::{
    BOTH, MIB, content, copy, error_of, faults, finish, forge, get_block, image, image_with,
    is_damaged, is_unreadable, is_unusable, make_file, mount, pattern, put_block, read_only,
    repair, repair_on, spoil, tiny, unverified,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::error::Error;
use crate::fs::{Change, Fs, LastLink};
use crate::fsck::{self, Finding};
use crate::layout::tail::Page;
use crate::layout::{
    self, BLOCK, BLOCK64, Checksums, Entry, Ino, Kind, LogHeader, Record, Superblock,
};

const FILES: usize = 8;

/// An image that crashed after one transaction for each file. Also returns the slot at which each
/// transaction starts, followed by the first unused slot.
fn crashed(checksums: Checksums) -> (Memory, Vec<u32>) {
    let (fs, device) = mount(&image_with(checksums, 64 * MIB, |_| ()), tiny());
    for n in 0..FILES {
        make_file(&fs, Ino::ROOT, &n.to_string(), &pattern(n as u64, 5000));
        fs.sync().unwrap();
    }
    let mut slot = 3;
    let mut starts = vec![slot];
    for _ in 0..FILES {
        // A transaction is one record, followed by the blocks that it counts.
        slot += 1 + layout::body::<Record>(&get_block(&device.memory, slot).0).count;
        starts.push(slot);
    }
    (copy(&device.memory), starts)
}

fn model(image: &Memory) -> Model {
    Model::of(&read_only(image).unwrap()).unwrap()
}

#[test]
fn a_flipped_bit_in_any_transaction_loses_nothing() {
    for checksums in BOTH {
        let (sound, starts) = crashed(checksums);
        for slot in 2..starts[FILES] {
            let damaged = copy(&sound);
            spoil(&damaged, slot, |block| block[slot as usize * 61 % BLOCK] ^= 4);
            // A mount either shows every file intact, or names the damaged slot.
            match read_only(&damaged) {
                Ok(fs) => assert!(Model::of(&fs).unwrap().equals(&model(&sound)), "{slot}"),
                Err(error) => assert!(is_damaged(&error, slot), "{slot}: {error:?}"),
            }
            let (repaired, report) = repair(&damaged);
            assert!(report.is_harmless(), "{slot}");
            assert!(model(&repaired).equals(&model(&sound)), "{slot}");
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Damage {
    Wiped,
    Unreadable,
}

/// A device that holds a copy of `sound`, with one block damaged.
fn with_damage(sound: &Memory, block: u32, damage: Damage) -> Arc<Faulty> {
    let device = Faulty::new(copy(sound));
    match damage {
        Damage::Wiped => put_block(&device.memory, block, &[0; BLOCK]),
        Damage::Unreadable => device.lose(u64::from(block) * BLOCK64),
    }
    device
}

#[test]
fn a_wiped_or_unreadable_slot_costs_at_most_the_file_that_only_it_held() {
    for checksums in BOTH {
        let (sound, starts) = crashed(checksums);
        let whole = model(&sound);
        let mut mounted = 0;
        for slot in 3..starts[FILES - 1] {
            for damage in [Damage::Wiped, Damage::Unreadable] {
                let damaged = || with_damage(&sound, slot, damage);
                let (repaired, report) = repair_on(damaged());
                let after = Model::of(&unverified(&repaired)).unwrap();
                let lost = whole.nodes.iter().filter(|node| !after.nodes.contains(node)).count();
                // Exactly the files whose content is lost fail their checksums.
                let refused =
                    fsck::find_unreadable(&read_only(&repaired).unwrap(), &|_| ()).unwrap();
                assert_eq!(
                    refused.len(),
                    if checksums == Checksums::On { lost } else { 0 },
                    "{slot}"
                );
                assert!(lost <= 1, "{slot}");
                assert_eq!(after.paths.len(), FILES, "{slot}");
                assert!(lost == 0 || !report.is_harmless(), "{slot}");
                let (viewed, _) = fsck::open_anyway(damaged(), &tiny()).unwrap();
                assert_eq!(viewed.list(Ino::ROOT).unwrap().len(), FILES, "{slot}");
                match Fs::open(damaged(), tiny()) {
                    Ok(_) => mounted += 1,
                    Err(error) => assert!(is_damaged(&error, slot), "{slot}: {error:?}"),
                }
            }
        }
        // A mount needs no block that has a newer copy. Each transaction but the last has these: the
        // superblock, the bitmaps, the inodes, the directory and any checksums.
        let outdated = if checksums == Checksums::On { 5 } else { 4 };
        // Nor does it need the tails of committed transactions.
        let is_page = |&slot: &u32| Page::of(&get_block(&sound, slot).0).is_some();
        let pages = (3..starts[FILES - 1]).filter(is_page).count();
        assert_eq!(mounted, 2 * (outdated * (FILES - 1) + pages));
    }
}

#[test]
fn an_unreadable_end_of_the_log_is_not_dropped_in_silence() {
    for checksums in BOTH {
        let (sound, starts) = crashed(checksums);
        // A power cut may come before the header says that the last transaction has committed.
        forge(&sound, 2, |block| layout::body_mut::<LogHeader>(block).committed_below = 0);
        let device = Faulty::new(sound);
        device.lose(u64::from(starts[FILES - 1]) * BLOCK64);
        let error = error_of(Fs::open(device.clone(), tiny()));
        assert!(is_unreadable(&error, starts[FILES - 1]), "{error:?}");
        let (_, report) = repair_on(device);
        assert!(report.findings.iter().any(|finding| matches!(finding, Finding::Doubt(_))));
    }
}

/// Marks the log as one that may hold file data unchanged even if it looks
/// like a record. Returns the sequence number in the header.
fn mark_as_unscrubbed(image: &Memory) -> u64 {
    forge(image, 2, |block| layout::body_mut::<LogHeader>(block).scrubbed = 0);
    layout::body::<LogHeader>(&get_block(image, 2).0).sequence
}

/// Puts a valid transaction at `slot` that would fill block `home` with exclamation marks.
fn forge_record(image: &Memory, slot: u32, sequence: u64, home: u32) {
    put_block(image, slot + 1, &[b'!'; BLOCK]);
    forge(image, slot, |block| {
        Kind::LogRecord.label().stamp(block);
        let record: &mut Record = layout::body_mut(block);
        record.sequence = sequence;
        record.count = 1;
        record.last = 1;
        record.entries[0] = Entry { home, sum: Entry::sum(&[b'!'; BLOCK]) };
    });
}

#[test]
fn records_that_were_logged_as_data_are_never_replayed() {
    let base = image_with(Checksums::Off, 64 * MIB, |fs| {
        make_file(fs, Ino::ROOT, "f", b"original");
    });
    let sequence = mark_as_unscrubbed(&base);
    let home = read_only(&base).unwrap().namei(b"f", LastLink::Keep).unwrap().addr[0];
    for slot in 5..12 {
        let trapped = copy(&base);
        forge_record(&trapped, slot, sequence + 65536 + 1, home);
        let (fs, device) = mount(&trapped, tiny());
        make_file(&fs, Ino::ROOT, "g", b"x");
        fs.sync().unwrap();
        assert!(model(&device.memory).equals(&Model::of(&fs).unwrap()), "{slot}");
        finish(fs, &device);
    }
}

#[test]
fn a_siblings_record_in_a_crashed_log_that_is_not_scrubbed_is_no_damage() {
    let (image, starts) = crashed(Checksums::Off);
    let whole = model(&image);
    let sequence = mark_as_unscrubbed(&image);
    put_block(&image, starts[FILES], &[1; BLOCK]);
    forge_record(&image, 200, sequence + FILES as u64 + 2, 1);
    assert!(model(&image).equals(&whole));
    assert_eq!(faults(&image), [""; 0]);
}

#[test]
fn an_image_gets_the_feature_at_home_before_its_log_holds_inverted_data() {
    let lookalikes = data(0, 0..2 * BLOCK);
    let base = image_with(Checksums::Off, 4 * MIB, |_| ());
    let backup = read_only(&base).unwrap().superblock().log_end;
    for block in [1, backup] {
        forge(&base, block, |block| layout::body_mut::<Superblock>(block).read_features = 0);
    }
    let (fs, device) = mount(&base, tiny());
    make_file(&fs, Ino::ROOT, "f", &lookalikes);
    fs.sync().unwrap();
    let mut inverted_states = 0;
    let check = |state: Memory, _| {
        let is_inverted = |slot| get_block(&state, slot).0.map(|byte| !byte) == lookalikes[..BLOCK];
        if (3..backup).any(is_inverted) {
            inverted_states += 1;
            let home = get_block(&state, 1);
            assert_ne!(layout::body::<Superblock>(&home.0).read_features & layout::INVERTED, 0);
        }
        check_clean(&state)
    };
    cuts(&base, &device.records(), &mut fastrand::Rng::with_seed(0), 6, check).unwrap();
    assert!(inverted_states > 0);
    assert!(content(&read_only(&device.memory).unwrap(), Ino(2)).unwrap() == lookalikes);
}

#[test]
fn a_backup_superblock_of_another_image_is_never_restored() {
    let sound = image(64 * MIB, |fs| {
        make_file(fs, Ino::ROOT, "f", b"precious");
    });
    let log_end = read_only(&sound).unwrap().superblock().log_end;
    // The smaller image has its backup within our log, and the larger one among our data.
    for (size, refusal) in [(4 * MIB, "not a sixfs image"), (256 * MIB, "the image is truncated")] {
        let inner = Arc::new(Memory::new(size));
        let mut sb = Superblock::plan(size, None, Checksums::On).unwrap();
        sb.uuid = [9; 16];
        crate::fs::format(inner.clone(), sb, tiny()).unwrap().close().unwrap();
        for wiped in [vec![1], vec![1, 2], vec![1, log_end]] {
            let damaged = copy(&sound);
            put_block(&damaged, sb.log_end, &get_block(&inner, sb.log_end).0);
            for &block in &wiped {
                put_block(&damaged, block, &[0; BLOCK]);
            }
            if wiped.contains(&log_end) {
                let device = Faulty::new(damaged);
                let error = error_of(fsck::repair(
                    device.clone(),
                    tiny(),
                    fsck::Damage::Refuse,
                    &|_, _| (),
                ));
                assert!(is_unusable(&error, refusal), "{size}: {error:?}");
                assert_eq!(device.record_count(), 0);
            } else {
                let (repaired, _) = repair(&damaged);
                assert!(model(&repaired).equals(&model(&sound)), "{size} {wiped:?}");
            }
        }
    }
}

#[test]
fn an_inode_whose_newest_copy_is_lost_takes_no_block_from_their_new_owner() {
    for checksums in BOTH {
        let base = image_with(checksums, 8 * MIB, |fs| {
            let a = make_file(fs, Ino::ROOT, "a", &pattern(1, 25 * BLOCK));
            // These put the next inode in another block of the i-list.
            for n in 0..14 {
                make_file(fs, Ino::ROOT, &n.to_string(), b"");
            }
            make_file(fs, Ino::ROOT, "heir", b"");
            let filler = make_file(fs, Ino::ROOT, "filler", b"");
            fs.write(filler, 0, &vec![1; 8 * MIB as usize]).unwrap();
            assert_eq!(a, Ino(2));
        });
        let (fs, device) = mount(&base, tiny());
        let heir = fs.namei(b"heir", LastLink::Keep).unwrap().ino;
        fs.setattr(Ino(2), &Change { size: Some(0), ..Change::default() }).unwrap();
        fs.sync().unwrap();
        fs.write_all(heir, 0, &pattern(2, 25 * BLOCK)).unwrap();
        fs.sync().unwrap();

        let damaged = copy(&device.memory);
        let first_record = layout::body::<Record>(&get_block(&damaged, 3).0).clone();
        let inodes = fs.superblock().ilist_block(0, 0).get();
        let position = first_record.entries.iter().position(|entry| entry.home == inodes).unwrap();
        put_block(&damaged, 4 + position as u32, &[0; BLOCK]);
        let repaired = read_only(&repair(&damaged).0).unwrap();
        assert!(content(&repaired, heir).unwrap() == pattern(2, 25 * BLOCK));
        assert!(matches!(content(&repaired, Ino(2)), Err(Error::Mismatch(_))));
    }
}
