//! Telling the user what could not be kept as it is.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Write};

use crate::error::Escaped;

/// So many warnings of each kind are printed. The others are counted.
const PRINTED: u64 = 10;

/// What a warning is about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    LostFile,
    ChangedFile,
    LostAcl,
    LostAttribute,
    /// An attribute that no Linux filesystem stores.
    ForeignAttribute,
    Other,
}

impl Concern {
    /// Whether the image lacks something that it should have.
    fn is_loss(self) -> bool {
        !matches!(self, Self::ForeignAttribute | Self::Other)
    }

    fn name(self) -> &'static str {
        match self {
            Self::LostFile => "files left out",
            Self::ChangedFile => "files that changed while they were read",
            Self::LostAcl => "ACLs left out",
            Self::LostAttribute => "attributes left out",
            Self::ForeignAttribute => "attributes that Linux does not store",
            Self::Other => "other warnings",
        }
    }
}

#[derive(Default)]
pub struct Report {
    counts: RefCell<BTreeMap<Concern, u64>>,
}

/// Prints a warning that is not counted.
pub fn print(warning: impl Display) {
    // There is nowhere left to complain to if this fails.
    _ = writeln!(io::stderr(), "warning: {warning}");
}

impl Report {
    /// Says what becomes of the file at `path`.
    pub fn warn(&self, concern: Concern, path: &[u8], what: &dyn Display) {
        let mut counts = self.counts.borrow_mut();
        let count = counts.entry(concern).or_default();
        *count += 1;
        if *count <= PRINTED && !cfg!(test) {
            print(format_args!("{}: {what}", Escaped(path)));
        }
    }

    /// Prints how many warnings have not been printed.
    pub fn sum_up(&self) {
        for (concern, &count) in self.counts.borrow().iter().filter(|&(_, &count)| count > PRINTED)
        {
            print(format_args!("{}: {} more", concern.name(), count - PRINTED));
        }
    }

    /// What the image lacks, if anything.
    pub fn losses(&self) -> Option<String> {
        let counts = self.counts.borrow();
        let losses = counts.iter().filter(|(concern, _)| concern.is_loss());
        let losses =
            Vec::from_iter(losses.map(|(concern, count)| format!("{}: {count}", concern.name())));
        (!losses.is_empty()).then(|| losses.join(", "))
    }
}
