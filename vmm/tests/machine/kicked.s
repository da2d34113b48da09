# A guest that is kicked as a spinlock's waiter is, and halts only when the test sets a flag.
    .section .note.pvh, "a", @note
    .long 4, 4, 18
    .asciz "Xen"
    .long _start

    .text
    .code32
    .globl _start
_start:
    # KVM_HC_KICK_CPU, for itself. On AMD, KVM puts the right instruction in this one's place.
    mov $5, %eax
    xor %ebx, %ebx
    xor %ecx, %ecx
    vmcall
    mov $0x3f8, %dx
    mov $'K', %al
    out %al, %dx
1:  cmpb $0, 0x80000
    je 1b
    hlt
    mov $'W', %al
    out %al, %dx
    hlt
