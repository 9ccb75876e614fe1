/* The emulator loads each section where it runs, so there is no start-up code to copy or clear one. */
ENTRY(reset)
SECTIONS {
  .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
  .ARM.exidx : { *(.ARM.exidx*) }
  .data 0x20000000 : { *(.data*) }
  .bss : { *(.bss*) *(COMMON) }
  stack_bottom = 0x20100000;
  stack_top = 0x20140000;
}
