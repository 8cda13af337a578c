//! Whole words at any address. LLVM would move them byte by byte, since some machines cannot do otherwise.

#![allow(unsafe_code, reason = "only assembly gives an unaligned load")]

/// Four bytes of a packet or a map. The verifier refuses those on the stack unless they are aligned.
#[inline(always)]
pub fn load(bytes: &[u8; 4]) -> u32 {
    core::cfg_select! {
        all(target_arch = "bpf", any(bpf_target_arch = "x86_64", bpf_target_arch = "aarch64")) => {
            let word: u32;
            // SAFETY: it reads the four bytes, which these machines can do at any address.
            unsafe {
                core::arch::asm!("{} = *(u32 *)({} + 0)", lateout(wreg) word, in(reg) bytes, options(nostack, pure, readonly));
            }
            word
        }
        _ => u32::from_ne_bytes(*bytes),
    }
}

#[inline(always)]
pub fn store(bytes: &mut [u8; 4], word: u32) {
    core::cfg_select! {
        all(target_arch = "bpf", any(bpf_target_arch = "x86_64", bpf_target_arch = "aarch64")) => {
            // SAFETY: it writes the four bytes, which these machines can do at any address.
            unsafe { core::arch::asm!("*(u32 *)({} + 0) = {}", in(reg) bytes, in(wreg) word, options(nostack)) }
        }
        _ => *bytes = word.to_ne_bytes(),
    }
}
