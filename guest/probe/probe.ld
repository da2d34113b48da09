/* One segment at 1 MiB, and the note that tells a PVH loader where to enter it. */
ENTRY(pvh_start)

PHDRS {
    all PT_LOAD;
    note PT_NOTE;
}

SECTIONS {
    . = 1M;
    .text : { *(.text .text.*) } :all
    .note.pvh : { KEEP(*(.note.pvh)) } :all :note
    .data : { *(.rodata .rodata.* .data .data.* .got .bss .bss.*) } :all
    /DISCARD/ : { *(.eh_frame* .comment .note.*) }
}

ASSERT(. <= 2M, "the probe's test memory starts at 2 MiB")
