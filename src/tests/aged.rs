//! Images with a history. Their logs and their free blocks are full of things that are no longer true.

use super::damage::sample;
use super::model::Model;
use super::{
    MIB, content, copy, error_of, get_block, image, is_damaged, make_file, mount, options, pattern,
    put_block, read_only, repair, tiny, wipe,
};
use crate::device::Memory;
use crate::device::faulty::Faulty;
use crate::fs::{Fs, LastLink};
use crate::fsck::Finding;
use crate::layout::{self, BLOCK, Checksums, Ino, Kind, Record};

const ROOT: Ino = Ino::ROOT;

/// Each stage of a life with checksums, and the last one of a life without.
pub fn samples() -> Vec<Memory> {
    let mut samples = life(Checksums::On);
    samples.extend(life(Checksums::Off).pop());
    samples
}

/// The sample when it is new, and at each stage of a life: mounted several times, trimmed, grown,
/// and nearly full.
pub fn life(checksums: Checksums) -> Vec<Memory> {
    let mut stages = vec![sample(checksums)];
    let mut age = |work: &dyn Fn(&Fs), size: u64| {
        let (fs, device) = mount(&stages[stages.len() - 1].fork(size), tiny());
        work(&fs);
        fs.resize(Some(size), None).unwrap();
        fs.close().unwrap();
        stages.push(copy(&device.memory));
    };
    let churn = |fs: &Fs| {
        for n in 0..12 {
            make_file(fs, ROOT, &format!("brief{n}"), &pattern(n, n as usize * 5 * BLOCK));
            fs.sync().unwrap();
        }
        for n in 0..12 {
            fs.unlink(ROOT, format!("brief{n}").as_bytes()).unwrap();
        }
    };
    let trim = |fs: &Fs| {
        churn(fs);
        fs.trim(0..u64::MAX, 0).unwrap();
    };
    let fill = |fs: &Fs| {
        let blocks = fs.superblock().free_blocks as usize - 12;
        make_file(fs, ROOT, "filler", &pattern(1, blocks * BLOCK));
    };
    age(&churn, 4 * MIB);
    age(&trim, 4 * MIB);
    age(&churn, 5 * MIB);
    age(&fill, 5 * MIB);
    stages
}

/// What a mount does in its `n`th transaction.
type Work = fn(&Fs, u64);

const WORKS: [(&str, Work); 3] = [("create", create), ("overwrite", overwrite), ("delete", delete)];
const TRANSACTIONS: u64 = 20;

fn create(fs: &Fs, n: u64) {
    make_file(fs, ROOT, &format!("new{n}"), &pattern(n, 100));
}

/// This leaves the superblock as it is.
fn overwrite(fs: &Fs, n: u64) {
    let file = fs.namei(b"0", LastLink::Keep).unwrap().ino;
    fs.write_all(file, 0, &pattern(n + 50, 100)).unwrap();
}

fn delete(fs: &Fs, n: u64) {
    fs.unlink(ROOT, n.to_string().as_bytes()).unwrap();
}

fn base() -> Memory {
    image(64 * MIB, |fs| {
        for n in 0..TRANSACTIONS {
            make_file(fs, ROOT, &n.to_string(), &pattern(n, 100));
        }
    })
}

/// Returns the image just before its unmount, when its log is live, and just after.
fn crashed_and_clean(work: Work) -> (Memory, Memory) {
    let (fs, device) = mount(&base(), tiny());
    for n in 0..TRANSACTIONS {
        work(&fs, n);
        fs.sync().unwrap();
    }
    let crashed = copy(&device.memory);
    fs.close().unwrap();
    (crashed, copy(&device.memory))
}

/// The slots of the records that follow each other from the start of the log.
fn records(image: &Memory) -> Vec<u32> {
    let mut slots = vec![3];
    for _ in 0..TRANSACTIONS {
        let slot = slots[slots.len() - 1];
        let block = get_block(image, slot);
        assert!(Kind::LogRecord.label().is_on(&block.0));
        slots.push(slot + 1 + layout::body::<Record>(&block.0).count);
    }
    slots
}

fn model(image: &Memory) -> Model {
    Model::of(&read_only(image).unwrap()).unwrap()
}

#[test]
fn a_retired_log_is_never_replayed_wherever_it_is_cut_and_whatever_is_lost_with_its_header() {
    for (name, work) in WORKS {
        let (crashed, clean) = crashed_and_clean(work);
        let records = records(&crashed);
        // The unmount has wiped them, but a power cut may undo that.
        for slot in 3..records[records.len() - 1] {
            put_block(&clean, slot, &get_block(&crashed, slot).0);
        }
        let end = records[records.len() - 1];
        for &cut in &records[1..] {
            for lost in [&[2][..], &[1, 2], &[2, 3], &[1, 2, 3], &[2, 4]] {
                let damaged = wipe(&clean, (cut..end).chain(lost.iter().copied()));
                let (repaired, report) = repair(&damaged);
                assert!(model(&repaired).equals(&model(&clean)), "{cut} {lost:?}");
                assert!(!report.is_harmless(), "{name}: {cut}");
            }
        }
    }
}

#[test]
fn a_live_log_is_left_out_without_its_header_and_stays_out() {
    for (name, work) in WORKS {
        let (crashed, _) = crashed_and_clean(work);
        let damaged = wipe(&crashed, [2]);
        assert!(is_damaged(&error_of(read_only(&damaged)), 2));
        let (repaired, report) = repair(&damaged);
        let is_told = |finding: &Finding| matches!(finding, Finding::Doubt(cost) if cost.contains("even synced"));
        assert!(report.findings.iter().any(is_told), "{name}");
        assert!(model(&repaired).equals(&model(&base())), "{name}");
        assert!((3..512).all(|slot| !Kind::LogRecord.label().is_on(&get_block(&repaired, slot).0)));
    }
}

#[test]
fn no_file_reads_wrong_if_the_header_is_lost_in_the_middle_of_a_checkpoint() {
    let (crashed, _) = crashed_and_clean(create);
    let device = Faulty::new(copy(&crashed));
    Fs::open(device.clone(), options(16)).unwrap().recover().unwrap();
    // A kill loses no write that has been made, and tears none.
    let state = copy(&crashed);
    for record in device.records() {
        let Some((offset, bytes)) = record.as_write() else { continue };
        for (number, block) in ((offset / BLOCK as u64) as u32..).zip(bytes.chunks(BLOCK)) {
            put_block(&state, number, block);
            let fs = read_only(&repair(&wipe(&state, [2])).0).unwrap();
            for n in 0..2 * TRANSACTIONS {
                let found = content(&fs, Ino(2 + n as u32));
                let expected = pattern(n % TRANSACTIONS, 100);
                assert!(found.ok().is_none_or(|bytes| bytes == expected), "{number}: {n}");
            }
        }
    }
}
