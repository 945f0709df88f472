//! The system call convention of x86-64, from syscall(2).

use libc::user_regs_struct;

/// `syscall`
pub const SYSCALL: &[u8] = &[0x0f, 0x05];
pub const ALIGNMENT: usize = 1;

pub fn prepare(mut regs: user_regs_struct, at: u64, nr: u64, args: [u64; 6]) -> user_regs_struct {
    regs.rip = at;
    regs.rax = nr;
    // "Not in a system call", or the kernel would rewind rip to restart the interrupted one.
    regs.orig_rax = u64::MAX;
    [regs.rdi, regs.rsi, regs.rdx, regs.r10, regs.r8, regs.r9] = args;
    regs
}

pub fn result(regs: &user_regs_struct) -> u64 {
    regs.rax
}
