//! The system call convention of aarch64, from syscall(2).

use libc::user_regs_struct;

/// `svc #0`
pub const SYSCALL: &[u8] = &[0x01, 0x00, 0x00, 0xd4];
pub const ALIGNMENT: usize = 4;

/// The kernel rewinds an interrupted call before it stops the thread, and leaves the registers
/// alone if the tracer then moves `pc`. So nothing here has to cancel a restart.
pub fn prepare(mut regs: user_regs_struct, at: u64, nr: u64, args: [u64; 6]) -> user_regs_struct {
    regs.pc = at;
    regs.regs[8] = nr;
    regs.regs[..6].copy_from_slice(&args);
    regs
}

pub fn result(regs: &user_regs_struct) -> u64 {
    regs.regs[0]
}
