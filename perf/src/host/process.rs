//! An engine's process, and what the kernel counts for it. It never outlives the harness.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::{Context, Error, Result};

/// Turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(600);
/// The unit of the times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

pub struct Process {
    pub child: Child,
    folder: PathBuf,
}

impl Process {
    /// Runs it in `folder` and on `cores`, with its standard error in a file there.
    #[allow(unsafe_code)]
    pub fn spawn(command: &mut Command, folder: &Path, cores: &[usize]) -> Result<Self> {
        let cores = core_set(cores);
        let prepare = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            Ok(sched_setaffinity(None, &cores)?)
        };
        // SAFETY: it makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(prepare) };
        let child = command.current_dir(folder).stderr(File::create(folder.join("stderr"))?).spawn();
        Ok(Self { child: child.context(format!("cannot run {:?}", command.get_program()))?, folder: folder.into() })
    }

    /// Fails if the process ends first.
    pub fn wait_until(&mut self, mut condition: impl FnMut() -> bool) -> Result<()> {
        let began = Instant::now();
        while !condition() {
            if let Some(status) = self.child.try_wait()? {
                return Err(format!("it ended with {status}").into());
            } else if began.elapsed() > PATIENCE {
                return Err("it does not start".into());
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Adds the end of the process's standard error to an error.
    pub fn explain(&self, error: Error) -> Error {
        let text = fs::read_to_string(self.folder.join("stderr")).unwrap_or_default();
        let lines: Vec<_> = text.lines().collect();
        format!("{error}\n{}", lines[lines.len().saturating_sub(6)..].join("\n")).trim_end().into()
    }

    /// Stops all its threads, so that it neither disturbs another's turn nor catches up meanwhile.
    pub fn freeze(&self) -> Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::STOP)?;
        // Nor should the kernel write its dirty pages in another's turn.
        for (path, _) in files(&self.folder) {
            // The process may have deleted the file just before it stopped.
            File::open(path).map_or(Ok(()), |file| file.sync_data())?;
        }
        Ok(())
    }

    pub fn thaw(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), Signal::CONT)?)
    }

    /// The bytes that it has sent to storage.
    pub fn written(&self) -> Result<u64> {
        written_by(&self.entry(""))
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(self.entry("stat"))?;
        let after_name = stat.rsplit_once(") ").ok_or("its stat has no name")?.1;
        let ticks = after_name.split(' ').skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(ticks / TICKS_PER_SECOND)
    }

    pub fn forget_peak(&self) -> Result<()> {
        Ok(fs::write(self.entry("clear_refs"), "5")?)
    }

    pub fn peak_resident(&self) -> Result<u64> {
        Ok(number_after("VmHWM:", &self.entry("status"))? << 10)
    }

    /// The space that its files take.
    pub fn footprint(&self) -> u64 {
        files(&self.folder).iter().map(|(_, bytes)| bytes).sum()
    }

    fn entry(&self, name: &str) -> PathBuf {
        Path::new("/proc").join(self.child.id().to_string()).join(name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Each regular file in a folder, with the space that it takes.
fn files(folder: &Path) -> Vec<(PathBuf, u64)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sized = entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)));
    sized.filter(|(_, about)| about.is_file()).map(|(path, about)| (path, about.blocks() * 512)).collect()
}

/// For the folder of a process in `/proc`. Dirty pages that were deleted unwritten do not count.
pub fn written_by(task: &Path) -> Result<u64> {
    let io = task.join("io");
    Ok(number_after("write_bytes:", &io)?.saturating_sub(number_after("cancelled_write_bytes:", &io)?))
}

pub fn number_after(label: &str, path: &Path) -> Result<u64> {
    let text = fs::read_to_string(path).context(path.display())?;
    let word = text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next());
    Ok(word.ok_or_else(|| format!("{} has no {label}", path.display()))?.parse()?)
}

/// The first `count` of the cores that this process may use, or all of them if there are fewer.
pub fn first_cores(count: usize) -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(count).collect())
}

pub fn core_set(cores: &[usize]) -> CpuSet {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    set
}

/// Runs a command to its end, and returns its standard output.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().context(format!("cannot run {:?}", command.get_program()))?;
    if output.status.success() {
        return Ok(String::from_utf8(output.stdout)?);
    }
    // A usage error names its cause first, and ends with a hint.
    let complaint = String::from_utf8_lossy(&output.stderr);
    let cause = complaint.lines().rfind(|line| line.starts_with("error")).or(complaint.lines().last());
    Err(format!("{}: {}", output.status, cause.unwrap_or_default()).into())
}
