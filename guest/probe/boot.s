# From the PVH entry (32-bit, no paging, the start info in EBX) to `main` in 64-bit ring 3.
# A software KVM interprets ring 0, so as little as possible happens here.

.pushsection .note.pvh, "a", @note
.balign 4
    .long 4, 8, 18                  # XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .quad pvh_start
.popsection

.pushsection .text.boot, "ax"
.code32
.global pvh_start
pvh_start:
    mov %ebx, %edi                  # main's first argument
    lgdt gdt_pointer
    mov $0x620, %eax                # PAE, OSFXSR, OSXMMEXCPT
    mov %eax, %cr4

    xor %esi, %esi                  # main's second: whether AVX is on
    mov $1, %eax
    cpuid
    and $0x14000000, %ecx           # XSAVE and AVX
    cmp $0x14000000, %ecx
    jne 1f
    mov $0x40620, %eax              # and OSXSAVE
    mov %eax, %cr4
    xor %ecx, %ecx
    xor %edx, %edx
    mov $7, %eax                    # x87, SSE, AVX
    xsetbv
    inc %esi
1:
    mov $pml4, %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx           # EFER.LME
    rdmsr
    or $0x100, %eax
    wrmsr
    mov $0x80000033, %eax           # PG, NE, ET, MP, PE
    mov %eax, %cr0
    ljmp $0x08, $2f

.code64
2:
    mov $stack_top, %esp
    mov $tss, %eax
    mov %ax, tss_descriptor + 2
    shr $16, %eax
    mov %al, tss_descriptor + 4
    mov $0x20, %eax
    ltr %ax
    lidt no_idt                     # any exception is a triple fault

    push $0x13                      # SS
    push $stack_top - 8             # as after a call
    push $0x3002                    # RFLAGS: IOPL 3, interrupts off
    push $0x1b                      # CS
    push ${main}
    iretq
.popsection

.pushsection .data.boot, "aw"
# The first 3 GiB, mapped one to one for ring 3 in 2 MiB pages.
.balign 4096
pml4:
    .quad pdpt + 7
.balign 4096
pdpt:
    .quad directories + 7, directories + 0x1007, directories + 0x2007
.balign 4096
directories:
    .set page, 0
    .rept 3 * 512
    .quad (page << 21) + 0xe7
    .set page, page + 1
    .endr

    .skip 16384
stack_top:

gdt:
    .quad 0
    .quad 0x00af9b000000ffff        # 0x08: ring 0 code
    .quad 0x00cff3000000ffff        # 0x10: ring 3 data
    .quad 0x00affb000000ffff        # 0x18: ring 3 code
tss_descriptor:                     # 0x20
    .word tss_end - tss - 1, 0, 0x8900, 0
    .quad 0
gdt_pointer:
    .word gdt_pointer - gdt - 1
    .quad gdt
no_idt:
    .skip 10

# Its I/O bitmap opens ports 0 to 0x3ff to ring 3, for a software KVM that drops IOPL. IOPL is for
# KVM under QEMU, which stops heeding the bitmap once the registers have been restored.
.balign 16
tss:
    .skip 102
    .word 104
    .skip 128
    .byte 0xff
tss_end:
.popsection
