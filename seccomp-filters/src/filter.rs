//! Builds the filter program.

use std::fs::File;
use std::io::{self, Read, Seek};

use libseccomp::error::SeccompError;
use libseccomp::{
    ScmpAction, ScmpArch, ScmpArgCompare, ScmpCompareOp, ScmpFilterContext, ScmpSyscall,
};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::traps::{Abi, Argument, Rule, Traps};

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("cannot build the seccomp filter: {0}")]
    Compile(#[from] SeccompError),
    #[error("cannot export the seccomp filter: {0}")]
    Export(#[from] io::Error),
}

/// A classic BPF program, ready for `seccomp(2)`.
pub struct Filter(Vec<u8>);

/// A 32-bit program can inherit a listener from a 64-bit one, so its calls are trapped too.
#[cfg(target_arch = "x86_64")]
const COMPAT: &[ScmpArch] = &[ScmpArch::X86, ScmpArch::X32];
#[cfg(target_arch = "aarch64")]
const COMPAT: &[ScmpArch] = &[ScmpArch::Arm];

fn compile(arches: &[ScmpArch], rules: Vec<Rule>) -> Result<ScmpFilterContext, SeccompError> {
    let mut context = ScmpFilterContext::new(ScmpAction::Allow)?;
    context.set_act_badarch(ScmpAction::Allow)?;
    for &arch in arches {
        context.add_arch(arch)?;
    }
    if !arches.contains(&ScmpArch::Native) {
        context.remove_arch(ScmpArch::Native)?;
    }
    for Rule { call, arguments } in rules {
        let compare = |argument: &Argument| {
            ScmpArgCompare::new(
                argument.index,
                ScmpCompareOp::MaskedEqual(argument.mask.into()),
                argument.value.into(),
            )
        };
        context.add_rule_conditional(
            ScmpAction::Notify,
            ScmpSyscall::from_name(call)?,
            &Vec::from_iter(arguments.iter().map(compare)),
        )?;
    }
    Ok(context)
}

impl Filter {
    const INSTRUCTION_SIZE: usize = size_of::<libc::sock_filter>();

    pub fn build(traps: Traps) -> Result<Self, BuildError> {
        let mut context = compile(&[ScmpArch::Native], traps.rules(Abi::Native))?;
        context.merge(compile(COMPAT, traps.rules(Abi::Compat))?)?;
        // libseccomp 2.5 can only load a filter into its own process, or write it to a file.
        let memfd = memfd_create("slim-filter", MemfdFlags::CLOEXEC).map_err(io::Error::from)?;
        let mut file = File::from(memfd);
        context.export_bpf(&file)?;
        let mut program = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut program)?;
        Ok(Self(program))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn instructions(&self) -> u64 {
        (self.0.len() / Self::INSTRUCTION_SIZE) as u64
    }
}
