/* Feeds recorded samples to the controller, and prints each duty cycle's bits in hexadecimal. */
#include "controller.h"
#include "samples.h" /* FIRST_DUTY, and samples[] whose first is the take-over's */

enum { WRITE_TEXT = 0x04, EXIT = 0x18, FINISHED = 0x20026 }; /* of Arm's semihosting */
#define COPROCESSOR_ACCESS (*(volatile unsigned *)0xE000ED88)

static void ask_host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(float duty)
{
    static char line[] = "00000000\n";
    union { float number; unsigned bits; } value = {duty};
    for (int k = 0; k < 8; k++) {
        line[k] = "0123456789abcdef"[(value.bits >> (28 - 4 * k)) & 15];
    }
    ask_host(WRITE_TEXT, line);
}

controller_state state;

__attribute__((noinline)) static void feed(void)
{
    controller_init(&state, &samples[0], FIRST_DUTY);
    for (unsigned k = 1; k < sizeof samples / sizeof *samples; k++) {
        print(controller_step(&state, &samples[k]));
    }
}

void reset(void)
{
    COPROCESSOR_ACCESS |= 0xF << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    feed();
    ask_host(EXIT, (const void *)FINISHED);
}

extern char stack_top[];
__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*reset)(void);
} vectors = {stack_top, reset};
