/* Does what each line of its input says to one exported estimator, and answers with a line. Bytes are in hex. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "casmhe_estimator.h"

static casmhe_state state;
static casmhe_work work;
static char line[1 << 18];

static void print(int code, const void *bytes, size_t size) {
  printf("%d ", code);
  for (size_t i = 0; i < size; ++i) printf("%02x", ((const unsigned char *)bytes)[i]);
}

/* On the heap and of just that size, so that the sanitiser sees any read beyond. */
static uint8_t *bytes_of(const char *hex, size_t *size) {
  *size = strspn(hex, "0123456789abcdef") / 2;
  uint8_t *bytes = malloc(*size ? *size : 1);
  for (size_t i = 0; i < *size; ++i) {
    const char digits[] = {hex[2 * i], hex[2 * i + 1], 0};
    bytes[i] = (uint8_t)strtol(digits, NULL, 16);
  }
  return bytes;
}

static int is(const char *word) { return !strncmp(line, word, strlen(word)); }

int main(void) {
  while (fgets(line, sizeof line, stdin)) {
    char *rest = line + strcspn(line, " \n") + 1, *end = rest;
    const double a = strtod(end, &end), b = strtod(end, &end), c = strtod(end, &end);
    size_t size;
    uint8_t *bytes = bytes_of(rest, &size);
    if (is("init")) casmhe_init(&state, a);
    if (is("load")) memcpy(&state, bytes, size < sizeof state ? size : sizeof state);
    if (is("erase")) memset(&state, 0xff, sizeof state);
    if (is("dump")) print(0, &state, sizeof state);
    if (is("show")) print(0, state.values, sizeof state.values);
#ifndef STRING
    if (is("row")) {
      casmhe_estimate now = {0};
      printf("%d ", casmhe_step(&state, &work, a, b, c, NAN, &now));
      printf("%.17g %.17g %.17g %d", now.soc, now.soc_std, now.r0_ohm, now.faults);
#ifndef NO_HEALTH
      printf(" %.17g %.17g", now.capacity_ah, now.offset_a);
#endif
    }
    if (is("limits")) {
      casmhe_allowance may;
      printf("%d ", casmhe_limits(&state, &work, a, b, NAN, 10, &may));
      printf("%.17g %.17g", may.discharge_a, may.energy_wh);
    }
#endif
#ifdef CASMHE_RECORD_BYTES
    if (is("wake")) printf("%d", casmhe_wake(&state, &work, a, b));
    if (is("restore")) printf("%d", casmhe_restore(&state, &work, bytes, (uint32_t)size));
    if (is("save")) {
      uint8_t record[CASMHE_RECORD_BYTES] = {0};
      const int code = casmhe_save(&state, &work, record);
      print(code, record, sizeof record);
    }
#endif
    (void)c;
    free(bytes);
    putchar('\n');
    fflush(stdout);
  }
  return 0;
}
