//! Files that are streamed, as often as need be.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use flate2::bufread::MultiGzDecoder;

use super::{Error, Limits, Lines, Result, Section, temporary_fault};

/// RFC 1952 section 2.3.1.
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
/// What is mistaken for a trace, and the remedy.
const FOREIGN_FORMATS: [(&[u8], &str); 5] = [
    (b"\x0c\xa5", "a file of nfcapd; convert it with nfdump -r FILE -o csv"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\xfd7zXZ", "compressed with xz; unpack it, or use gzip"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it, or use gzip"),
    (b"BZh91AY", "compressed with bzip2; unpack it, or use gzip"),
];
/// What a pipe may bring.
const MAX_COPIED_BYTES: u64 = 8 << 30;
pub(super) const BUFFER_BYTES: usize = 64 << 10;

/// Work done so far, shared among threads. Reading a file adds its stored bytes.
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<AtomicU64>);

impl Progress {
    pub fn add(&self, work: u64) {
        self.0.fetch_add(work, Ordering::Relaxed);
    }

    pub fn done(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// A file, perhaps gzipped, that each run reads from its start.
#[derive(Debug, Clone)]
pub struct InputFile {
    name: Arc<str>,
    size: u64,
    store: Store,
    pub(crate) limits: Limits,
}

#[derive(Debug, Clone)]
enum Store {
    Disk(PathBuf),
    /// What came through a pipe.
    Copy(Section),
    Memory(Arc<[u8]>),
}

impl InputFile {
    /// The file at `path`, as long as it is now: what is appended later is not read. `-` is standard input.
    ///
    /// # Errors
    /// It is absent, or neither a regular file nor a pipe.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::copy("standard input", io::stdin());
        }
        let name = path.display().to_string();
        let unreadable = |error| Error::new(&name, format!("cannot read it: {error}; check the path"));
        let metadata = fs::metadata(path).map_err(unreadable)?;
        if metadata.file_type().is_fifo() {
            return Self::copy(&name, File::open(path).map_err(unreadable)?);
        }
        if metadata.is_dir() {
            return Err(Error::new(&name, "this is a directory; name a file"));
        }
        if !metadata.is_file() {
            return Err(Error::new(&name, "this is a device; name a file or a pipe"));
        }
        let store = Store::Disk(path.into());
        Ok(Self { name: name.into(), size: metadata.len(), store, limits: Limits::default() })
    }

    fn copy(name: &str, pipe: impl Read) -> Result<Self> {
        let fault = |error| Error::new(name, temporary_fault(error));
        let mut file = tempfile::tempfile().map_err(fault)?;
        let size = io::copy(&mut pipe.take(MAX_COPIED_BYTES + 1), &mut file).map_err(fault)?;
        if size > MAX_COPIED_BYTES {
            let limit = MAX_COPIED_BYTES >> 30;
            return Err(Error::new(
                name,
                format!("a pipe may bring {limit} GiB; compress it, or save it to a file"),
            ));
        }
        let store = Store::Copy(Section { file: Arc::new(file), bytes: 0..size });
        Ok(Self { name: name.into(), size, store, limits: Limits::default() })
    }

    /// Bytes in memory, which messages call `name`.
    pub fn from_bytes(name: &str, bytes: impl Into<Vec<u8>>) -> Self {
        let bytes: Arc<[u8]> = bytes.into().into();
        let size = bytes.len() as u64;
        Self { name: name.into(), size, store: Store::Memory(bytes), limits: Limits::default() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its stored bytes, which is what reading it adds to a [`Progress`].
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn error(&self, message: impl fmt::Display) -> Error {
        Error::new(&self.name, message)
    }

    pub fn io_error(&self, error: &io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
                self.error(format!("it is damaged or cut short ({error}); copy it again"))
            }
            _ => self.error(format!("cannot read it: {error}")),
        }
    }

    /// Its bytes, unpacked.
    ///
    /// # Errors
    /// It cannot be read, or is packed with something other than gzip.
    pub fn bytes(&self, progress: &Progress) -> Result<Box<dyn BufRead + Send>> {
        let stored: Box<dyn Read + Send> = match &self.store {
            Store::Disk(path) => Box::new(File::open(path).map_err(|e| self.io_error(&e))?.take(self.size)),
            Store::Copy(section) => Box::new(section.clone()),
            Store::Memory(bytes) => Box::new(Cursor::new(bytes.clone())),
        };
        let mut stored = BufReader::with_capacity(BUFFER_BYTES, Counted(stored, progress.clone()));
        let head = stored.fill_buf().map_err(|error| self.io_error(&error))?;
        if let Some((_, format)) = FOREIGN_FORMATS.iter().find(|(magic, _)| head.starts_with(magic)) {
            return Err(self.error(format!("it is {format}")));
        }
        Ok(if head.starts_with(GZIP_MAGIC) {
            Box::new(BufReader::with_capacity(BUFFER_BYTES, MultiGzDecoder::new(stored)))
        } else {
            Box::new(stored)
        })
    }

    /// Up to `length` of its first bytes, unpacked, by which to tell its format.
    ///
    /// # Errors
    /// As for [`Self::bytes`].
    pub fn head(&self, length: u64) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        let mut bytes = self.bytes(&Progress::default())?.take(length);
        bytes.read_to_end(&mut head).map_err(|error| self.io_error(&error))?;
        Ok(head)
    }

    /// Its lines of text.
    ///
    /// # Errors
    /// As for [`Self::bytes`].
    pub fn lines(&self, progress: &Progress) -> Result<Lines> {
        Ok(Lines::new(self.clone(), self.bytes(progress)?))
    }

    /// All of its text, with LF for line ends, for formats that are not made of lines.
    ///
    /// # Errors
    /// It is not text, or is longer than `limit` bytes when unpacked.
    pub fn text(&self, limit: u64) -> Result<String> {
        let bytes = self.head(limit + 1)?;
        if bytes.len() as u64 > limit {
            return Err(self.error(format!("it is larger than the limit of {} MiB", limit >> 20)));
        }
        tte_core::text::decode(&bytes).map_err(|error| Error::at(&self.name, error.line, error))
    }
}

struct Counted(Box<dyn Read + Send>, Progress);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&length| self.1.add(length as u64))
    }
}
