//! A stopped thread that makes system calls on our behalf.

use std::io;

use nix::sys::ptrace::{self, Options};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::{InjectError, arch};
use crate::{Tid, sys};

pub struct Tracee {
    pid: Pid,
    registers: libc::user_regs_struct,
    signal_mask: u64,
    /// Where the tracee's memory holds a system call instruction.
    instruction: u64,
}

impl Tracee {
    pub fn seize(pid: i32) -> Result<Self, InjectError> {
        let instruction = find_instruction(pid).map_err(InjectError::FindInstruction)?;
        let pid = Pid::from_raw(pid);
        // EXITKILL: if we die halfway, init must not run on with our registers.
        let options = Options::PTRACE_O_TRACESYSGOOD | Options::PTRACE_O_EXITKILL;
        ptrace::seize(pid, options).map_err(InjectError::Seize)?;
        ptrace::interrupt(pid)?;
        wait_for_interrupt(pid)?;
        let registers = ptrace::getregs(pid)?;
        let signal_mask = sys::swap_signal_mask(pid, u64::MAX)?;
        Ok(Self { pid, registers, signal_mask, instruction })
    }

    /// Makes one system call in the tracee, and returns its result.
    pub fn call(&self, name: &'static str, nr: i64, args: [u64; 6]) -> Result<u64, InjectError> {
        const MAX_ERRNO: i32 = 4095;
        let registers = arch::prepare(self.registers, self.instruction, nr.cast_unsigned(), args);
        ptrace::setregs(self.pid, registers)?;
        self.run_to_syscall_stop()?; // entry
        self.run_to_syscall_stop()?; // exit
        let result = arch::result(&ptrace::getregs(self.pid)?);
        match i32::try_from(result.wrapping_neg()) {
            Ok(errno @ 1..=MAX_ERRNO) => {
                Err(InjectError::Call { call: name, source: io::Error::from_raw_os_error(errno) })
            }
            _ => Ok(result),
        }
    }

    /// Lets the tracee go on from where it was seized.
    pub fn release(self) -> Result<(), InjectError> {
        // It may have been seized in a system call. The kernel restarts one only on the way out
        // of signal handling, so the registers go back in the kind of stop that they came from.
        ptrace::interrupt(self.pid)?;
        ptrace::cont(self.pid, None)?;
        wait_for_interrupt(self.pid)?;
        ptrace::setregs(self.pid, self.registers)?;
        sys::swap_signal_mask(self.pid, self.signal_mask)?;
        Ok(ptrace::detach(self.pid, None)?)
    }

    fn run_to_syscall_stop(&self) -> Result<(), InjectError> {
        let mut signal = None;
        loop {
            ptrace::syscall(self.pid, signal)?;
            signal = match wait(self.pid)? {
                WaitStatus::PtraceSyscall(_) => return Ok(()),
                // Only SIGSTOP gets past the mask.
                WaitStatus::Stopped(_, signal) => Some(signal),
                _ => None,
            };
        }
    }
}

fn wait(pid: Pid) -> Result<WaitStatus, InjectError> {
    match waitpid(pid, Some(WaitPidFlag::__WALL))? {
        WaitStatus::Exited(..) | WaitStatus::Signaled(..) => Err(InjectError::Exited),
        status => Ok(status),
    }
}

fn wait_for_interrupt(pid: Pid) -> Result<(), InjectError> {
    while let WaitStatus::Stopped(_, signal) = wait(pid)? {
        // A signal got there first. Any stop uses up the interrupt, so ask again.
        ptrace::interrupt(pid)?;
        ptrace::cont(pid, signal)?;
    }
    Ok(())
}

/// Every process has the vdso, and it holds the instruction for its own fallback paths. Using
/// it leaves the tracee's code untouched, which its other threads are running meanwhile.
fn find_instruction(pid: i32) -> io::Result<u64> {
    let maps = std::fs::read(format!("/proc/{pid}/maps"))?;
    let (start, len) = String::from_utf8_lossy(&maps)
        .lines()
        .find(|line| line.ends_with(" [vdso]"))
        .and_then(parse_range)
        .ok_or_else(|| io::Error::other("it has no vdso; is the kernel booted with vdso=0?"))?;
    let mut code = vec![0; len];
    Tid(pid).read(start, &mut code)?;
    code.windows(arch::SYSCALL.len())
        .enumerate()
        .step_by(arch::ALIGNMENT)
        .find(|(_, bytes)| *bytes == arch::SYSCALL)
        .map(|(offset, _)| start + offset as u64)
        .ok_or_else(|| io::ErrorKind::NotFound.into())
}

fn parse_range(line: &str) -> Option<(u64, usize)> {
    let (start, end) = line.split(' ').next()?.split_once('-')?;
    let (start, end) = (u64::from_str_radix(start, 16).ok()?, u64::from_str_radix(end, 16).ok()?);
    Some((start, end.checked_sub(start)?.try_into().ok()?))
}
