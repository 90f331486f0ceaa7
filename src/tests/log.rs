//! Damage in the log, and blocks there that only look like ours.

use super::model::Model;
use super::{
    MIB, copy, error_of, faults, finish, forge, get_block, image, is_damaged, is_unreadable,
    is_unusable, make_file, mount, pattern, put_block, read_only, repair, repair_on, spoil, tiny,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::fs::fsck::{self, Finding};
use crate::fs::{Fs, Options};
use crate::layout::{self, BLOCK, BLOCK64, Entry, Ino, Kind, LogHeader, Record, Superblock};

const FILES: usize = 8;

/// An image that crashed after one transaction for each file, and where each of those starts.
fn crashed() -> (Memory, Vec<u32>) {
    let (fs, device) = mount(&image(64 * MIB, |_| ()), tiny());
    for n in 0..FILES {
        make_file(&fs, Ino::ROOT, &n.to_string(), &pattern(n as u64, 5000));
        fs.sync().unwrap();
    }
    let next =
        |&at: &u32| Some(at + 1 + layout::body::<Record>(&get_block(&device.memory, at).0).count);
    (copy(&device.memory), std::iter::successors(Some(3), next).take(FILES + 1).collect())
}

fn model(image: &Memory) -> Model {
    Model::of(&read_only(image).unwrap()).unwrap()
}

#[test]
fn a_flipped_bit_before_the_last_transaction_loses_nothing() {
    let (sound, starts) = crashed();
    for slot in 2..starts[FILES - 1] {
        let damaged = copy(&sound);
        spoil(&damaged, slot, |block| block[slot as usize * 61 % BLOCK] ^= 4);
        // A mount shows everything, or refuses.
        match read_only(&damaged) {
            Ok(fs) => assert!(Model::of(&fs).unwrap().equals(&model(&sound)), "{slot}"),
            Err(error) => assert!(is_damaged(&error, slot), "{slot}: {error:?}"),
        }
        let (repaired, report) = repair(&damaged);
        assert!(report.is_harmless() && model(&repaired).equals(&model(&sound)), "{slot}");
    }
}

#[test]
fn a_wiped_or_unreadable_slot_costs_at_most_the_file_that_only_it_held() {
    let (sound, starts) = crashed();
    let (whole, mut needless) = (model(&sound), 0);
    for (slot, unreadable) in (2..starts[FILES - 1]).flat_map(|slot| [(slot, false), (slot, true)])
    {
        let damaged = || {
            let device = Faulty::new(copy(&sound));
            if unreadable {
                device.lose(u64::from(slot) * BLOCK64)
            } else {
                put_block(&device.memory, slot, &[0; BLOCK])
            }
            device
        };
        let (repaired, report) = repair_on(damaged());
        let after = model(&repaired);
        let lost = whole.nodes.iter().filter(|node| !after.nodes.contains(node)).count();
        assert!(lost <= 1 && after.paths.len() == FILES, "{slot}");
        assert!(lost == 0 || !report.is_harmless(), "{slot}");
        let viewed = fsck::open_damaged(damaged(), &Options { read_only: true, ..tiny() });
        assert_eq!(viewed.is_ok(), report.is_harmless(), "{slot}: {:?}", report.findings);
        if let Err(error) = viewed {
            // The message names one of the losses that fsck reports.
            let names = |finding: &Finding| matches!(finding, Finding::Loss(loss) if is_unusable(&error, loss));
            assert!(report.findings.iter().any(names), "{slot}: {error:?}");
        }
        match Fs::open(damaged(), tiny()) {
            Ok(_) => needless += 1,
            // Only a read of the header fails as such. In a slot, it counts as damage to the log.
            Err(error) if unreadable && slot == 2 => {
                assert!(is_unreadable(&error, slot), "{error:?}")
            }
            Err(error) => assert!(is_damaged(&error, slot), "{slot}: {error:?}"),
        }
    }
    // Each transaction has outdated copies of the superblock, bitmaps, inodes and the directory.
    assert_eq!(needless, 2 * 4 * (FILES - 1));
}

#[test]
fn without_its_header_and_first_record_the_rest_of_the_log_is_still_replayed() {
    let (damaged, _) = crashed();
    [2, 3].into_iter().for_each(|block| put_block(&damaged, block, &[0; BLOCK]));
    let (repaired, report) = repair(&damaged);
    assert!(!report.is_harmless() && model(&repaired).paths.len() == FILES);
}

#[test]
fn an_unreadable_end_of_the_log_is_not_dropped_in_silence() {
    let (sound, starts) = crashed();
    let device = Faulty::new(sound);
    device.lose(u64::from(starts[FILES - 1]) * BLOCK64);
    let error = error_of(Fs::open(device.clone(), tiny()));
    assert!(is_unreadable(&error, starts[FILES - 1]), "{error:?}");
    assert!(repair_on(device).1.findings.iter().any(|f| matches!(f, Finding::Doubt(_))));
}

/// Makes the log one of a release that let lookalikes in, and returns its sequence number.
fn as_released(image: &Memory) -> u64 {
    forge(image, 2, |block| layout::body_mut::<LogHeader>(block).scrubbed = 0);
    layout::body::<LogHeader>(&get_block(image, 2).0).sequence
}

fn forge_record(image: &Memory, slot: u32, sequence: u64, home: u32) {
    put_block(image, slot + 1, &[b'!'; BLOCK]);
    forge(image, slot, |block| {
        Kind::LogRecord.label().stamp(block);
        let record: &mut Record = layout::body_mut(block);
        (record.sequence, record.count, record.last) = (sequence, 1, 1);
        record.entries[0] = Entry { home, sum: Entry::sum(&[b'!'; BLOCK]) };
    });
}

#[test]
fn records_that_an_earlier_release_logged_as_data_are_never_replayed() {
    let base = image(64 * MIB, |fs| _ = make_file(fs, Ino::ROOT, "f", b"original"));
    let (sequence, home) =
        (as_released(&base), read_only(&base).unwrap().namei(b"f", false).unwrap().addr[0]);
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
fn a_siblings_record_in_a_crashed_log_of_an_earlier_release_is_no_damage() {
    let (image, starts) = crashed();
    let (whole, sequence) = (model(&image), as_released(&image));
    put_block(&image, starts[FILES], &[1; BLOCK]);
    forge_record(&image, 200, sequence + FILES as u64 + 2, 1);
    assert!(model(&image).equals(&whole));
    assert_eq!(faults(&image), [""; 0]);
}

#[test]
fn a_backup_superblock_of_another_image_is_never_restored() {
    let sound = image(64 * MIB, |fs| _ = make_file(fs, Ino::ROOT, "f", b"precious"));
    let log_end = read_only(&sound).unwrap().superblock().log_end;
    // The smaller image has its backup within our log, and the larger one among our data.
    for (size, refusal) in [(4 * MIB, "not a sixfs image"), (256 * MIB, "the image is truncated")] {
        let inner = std::sync::Arc::new(Memory::new(size));
        let sb = Superblock { uuid: [9; 16], ..Superblock::plan(size, None).unwrap() };
        crate::fs::format(inner.clone(), sb, tiny()).unwrap().close().unwrap();
        for wiped in [vec![1], vec![1, 2], vec![1, log_end]] {
            let damaged = copy(&sound);
            put_block(&damaged, sb.log_end, &get_block(&inner, sb.log_end).0);
            wiped.iter().for_each(|&block| put_block(&damaged, block, &[0; BLOCK]));
            if wiped.contains(&log_end) {
                let device = Faulty::new(damaged);
                let error = error_of(fsck::repair(device.clone(), tiny(), &|_, _| ()));
                assert!(is_unusable(&error, refusal), "{size}: {error:?}");
                assert_eq!(device.record_count(), 0);
            } else {
                assert!(model(&repair(&damaged).0).equals(&model(&sound)), "{size} {wiped:?}");
            }
        }
    }
}
