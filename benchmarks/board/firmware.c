/* Steps an export through the file `rows` on an emulated MPS2 board, and writes `answers` and then the stack's depth.
 * Files are reached by semihosting. REAL is the export's type of number.
 * With LIMITS, it also asks for those, and uses every other function. With CHECK, it first runs the self-test. */
#include <math.h>

#include "casmhe_estimator.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xe000ed88)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004) /* counts down */
#define TIMER_RELOAD REGISTER(0x40000008)
#ifdef CASMHE_CELLS
#define CELLS CASMHE_CELLS
#define CELLS_V row.cells_v,
#else
#define CELLS 0
#define CELLS_V
#endif
#define UNTOUCHED 0xdeadbeef

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18 };
enum { TO_READ = 1, TO_WRITE = 5, FINISHED = 0x20026, CRASHED = 0x20023 };

extern uint32_t stack_bottom[], stack_top[]; /* from memory.ld */
static casmhe_state state;
static casmhe_work work;

static int ask_host(int what, const void *arguments) {
  register int r0 __asm__("r0") = what;
  register const void *r1 __asm__("r1") = arguments;
  __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
  return r0;
}

static int with_file(int what, uintptr_t first, uintptr_t second, uintptr_t length) {
  const uintptr_t arguments[] = {first, second, length};
  return ask_host(what, arguments);
}

static void crashed(void) { ask_host(EXIT, (void *)CRASHED); }

static __attribute__((noinline)) void step_through(int rows, int answers) {
  struct { double time_s; REAL current_a, voltage_v, temperature_c, soc0, cells_v[CELLS]; } row;
  struct { REAL soc, soc_std, discharge_w, energy_wh; uint32_t outcome, step_ticks, limits_ticks, ruler_ticks; } answer;
  casmhe_estimate now;
  casmhe_allowance may = {0, 0, 0, 0, 0};
  uint32_t began, left;
  int started = 0;
  while (!with_file(READ, rows, (uintptr_t)&row, sizeof(double) + (4 + CELLS) * sizeof(REAL))) {
    if (!started++) casmhe_init(&state, row.soc0);
    began = TIMER_VALUE = 0xffffffff;
    if (casmhe_step(&state, &work, row.time_s, row.current_a, row.voltage_v, row.temperature_c, CELLS_V &now)) crashed();
    answer.step_ticks = began - TIMER_VALUE;
    began = TIMER_VALUE;
#ifdef LIMITS
    if (casmhe_limits(&state, &work, 2.5, 4.25, NAN, 10, &may)) crashed();
#endif
    answer.limits_ticks = began - TIMER_VALUE;
#if defined(LIMITS) && defined(CASMHE_CELLS)
    casmhe_cell cells[CELLS];
    if (casmhe_cells(&state, &work, cells)) crashed();
#endif
    began = TIMER_VALUE;
    left = 500; /* a thousand instructions, by which ticks are turned into those */
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(left) : : "cc");
    answer.ruler_ticks = began - TIMER_VALUE;
    answer.soc = now.soc, answer.soc_std = now.soc_std, answer.outcome = now.outcome;
    answer.discharge_w = may.discharge_w, answer.energy_wh = may.energy_wh;
    with_file(WRITE, answers, (uintptr_t)&answer, sizeof answer);
  }
#ifdef LIMITS
  uint8_t record[CASMHE_RECORD_BYTES];
  if (casmhe_save(&state, &work, record) || casmhe_restore(&state, &work, record, sizeof record)) crashed();
  if (casmhe_wake(&state, &work, 0, NAN)) crashed();
#endif
}

void reset(void) {
  const int rows = with_file(OPEN, (uintptr_t)"rows", TO_READ, 4);
  const int answers = with_file(OPEN, (uintptr_t)"answers", TO_WRITE, 7);
  uint32_t here, depth;
  volatile uint32_t *word;
  COPROCESSOR_ACCESS = 0xf << 20; /* turns the FPU on */
  __asm__ volatile("dsb\n isb");
  TIMER_RELOAD = 0xffffffff;
  TIMER_CONTROL = 1;
  for (word = stack_bottom; (uintptr_t)word < (uintptr_t)&here - 64; ++word) *word = UNTOUCHED;
#ifdef CHECK
  if (casmhe_check(&state, &work)) crashed();
#endif
  step_through(rows, answers);
  for (word = stack_bottom; *word == UNTOUCHED; ++word) continue;
  depth = (uintptr_t)stack_top - (uintptr_t)word;
  with_file(WRITE, answers, (uintptr_t)&depth, sizeof depth);
  ask_host(EXIT, (void *)FINISHED);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
  (void (*)(void))stack_top, reset, crashed, crashed
};
