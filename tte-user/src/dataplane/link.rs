//! Links the programs to a function of the kernel, which aya cannot do.

use tte_ebpf::Offsets;

const CALL: u8 = 0x85;
/// `BPF_PSEUDO_KFUNC_CALL`, as an instruction's source register.
const KERNEL_FUNCTION: u8 = 2 << 4;

/// The words of `object`, in which calls of the placeholder go to the function with this BTF id. With 0 they stay as they are.
pub fn with_cast(object: &[u8], function: u32) -> Vec<u64> {
    let call = |source: u8, target: u32| u64::from(CALL) | u64::from(source) << 8 | u64::from(target) << 32;
    // ELF aligns the sections of programs, so each instruction is one word.
    let mut words: Vec<u64> = vec![0; object.len().div_ceil(size_of::<u64>())];
    bytemuck::cast_slice_mut(&mut words)[..object.len()].copy_from_slice(object);
    for word in words.iter_mut().filter(|word| function != 0 && **word == call(0, Offsets::CAST_PLACEHOLDER))
    {
        *word = call(KERNEL_FUNCTION, function);
    }
    words
}
