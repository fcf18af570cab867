/* The MPS2 AN386 board as QEMU emulates it. QEMU loads the data too, so none is copied. */
MEMORY { RAM (rwx) : ORIGIN = 0, LENGTH = 4M }
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > RAM
    .data : { *(.data*) *(.bss*) } > RAM
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
