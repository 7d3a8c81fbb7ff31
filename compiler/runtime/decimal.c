/* Exact conversion between doubles and decimal digits, by long multiplication and division.
 *
 * The C library could do this, but its printf and strtod bring 128-bit floating point with them,
 * and would be a third of the code that the host has to compile for every module. */
#include "runtime.h"

#include <math.h>

#define LONGEST_SHIFT 60 /* a digit times 2^60, plus a carry, still fits in 64 bits */

static void trim(Decimal *decimal) {
    while (decimal->count > 0 && decimal->digits[decimal->count - 1] == 0)
        decimal->count--;
}

static void push_digit(Decimal *decimal, int digit) {
    if (decimal->count < DECIMAL_DIGITS)
        decimal->digits[decimal->count++] = digit;
    else if (digit)
        decimal->is_cut = true;
}

static void double_by(Decimal *decimal, int bits) {
    uint8_t product[DECIMAL_DIGITS + 20];
    int start = sizeof product;
    uint64_t carry = 0;
    for (int i = decimal->count - 1; i >= 0 || carry; i--) {
        carry += i >= 0 ? (uint64_t)decimal->digits[i] << bits : 0;
        product[--start] = carry % 10;
        carry /= 10;
    }
    decimal->point += (int)sizeof product - start - decimal->count;
    decimal->count = 0;
    while (start < (int)sizeof product)
        push_digit(decimal, product[start++]);
}

static void halve_by(Decimal *decimal, int bits) {
    int count = decimal->count;
    uint64_t remainder = 0;
    decimal->count = 0; /* the quotient overwrites digits that have been read */
    for (int i = 0; i < count || remainder; i++) {
        remainder = remainder * 10 + (i < count ? decimal->digits[i] : 0);
        int digit = remainder >> bits;
        remainder -= (uint64_t)digit << bits;
        if (digit || decimal->count)
            push_digit(decimal, digit);
        else
            decimal->point--;
    }
}

/* Multiplies by 2^power. */
static void scale(Decimal *decimal, int power) {
    while (power) {
        int bits = power > 0 ? power : -power;
        bits = bits < LONGEST_SHIFT ? bits : LONGEST_SHIFT;
        if (power > 0)
            double_by(decimal, bits);
        else
            halve_by(decimal, bits);
        power += power > 0 ? -bits : bits;
        trim(decimal);
    }
}

void decimal_from_integer(Decimal *decimal, uint64_t number) {
    decimal->count = 0;
    decimal->is_cut = false;
    for (uint64_t rest = number; rest; rest /= 10)
        decimal->count++;
    decimal->point = decimal->count;
    for (int i = decimal->count - 1; i >= 0; i--, number /= 10)
        decimal->digits[i] = number % 10;
    trim(decimal);
}

/* Of a finite number's magnitude. */
void decimal_from_double(Decimal *decimal, double number) {
    int exponent;
    decimal_from_integer(decimal, frexp(fabs(number), &exponent) * 0x1p53);
    scale(decimal, exponent - 53);
}

void decimal_round_up(Decimal *decimal, int count) {
    while (decimal->count < count)
        push_digit(decimal, 0);
    while (count > 0 && decimal->digits[count - 1] == 9)
        count--;
    if (count == 0) {
        decimal->digits[count++] = 0;
        decimal->point++;
    }
    decimal->digits[count - 1]++;
    decimal->count = count;
}

/* Keeps so many digits. A half goes to the even neighbour. */
void decimal_round(Decimal *decimal, int count) {
    if (count >= decimal->count)
        return;
    int next = count < 0 ? 0 : decimal->digits[count];
    bool is_half = next == 5 && count + 1 == decimal->count && !decimal->is_cut;
    if (is_half ? count > 0 && decimal->digits[count - 1] % 2 : next >= 5) {
        decimal_round_up(decimal, count);
        return;
    }
    decimal->count = count < 0 ? 0 : count;
    trim(decimal);
}

/* The nearest double. */
double decimal_to_double(const Decimal *source) {
    if (source->count == 0 || source->point < -330)
        return 0;
    if (source->point > 310)
        return INFINITY;
    /* Find the exponent that leaves 0.5 <= decimal < 1. Three bits are a little less than a digit,
     * so these steps never overshoot. */
    Decimal decimal = *source;
    int exponent = 0;
    while (decimal.point != 0 || decimal.digits[0] < 5) {
        int step = decimal.point ? 3 * decimal.point : -1;
        scale(&decimal, -step);
        exponent += step;
    }
    int bits = exponent < -1021 ? 53 + exponent + 1021 : 53; /* a subnormal has fewer */
    scale(&decimal, bits);
    decimal_round(&decimal, decimal.point);
    uint64_t mantissa = 0;
    for (int i = 0; decimal.count && i < decimal.point; i++)
        mantissa = mantissa * 10 + (i < decimal.count ? decimal.digits[i] : 0);
    return ldexp(mantissa, exponent - bits);
}

/* Reads digits with an optional point and exponent. False unless that is all of the text. */
bool decimal_read(Decimal *decimal, const char *at, const char *end) {
    decimal_from_integer(decimal, 0);
    bool has_digits = false, past_point = false;
    for (; at < end && ((*at >= '0' && *at <= '9') || (*at == '.' && !past_point)); at++) {
        if (*at == '.') {
            past_point = true;
            continue;
        }
        has_digits = true;
        if (*at != '0' || decimal->count)
            push_digit(decimal, *at - '0');
        decimal->point += (decimal->count > 0) - past_point;
    }
    trim(decimal);
    if (has_digits && at < end && (*at | 0x20) == 'e') {
        int sign = ++at < end && *at == '-' ? -1 : 1, exponent = 0;
        at += at < end && (*at == '-' || *at == '+');
        for (has_digits = false; at < end && *at >= '0' && *at <= '9'; at++, has_digits = true) {
            if (exponent < 100000000)
                exponent = exponent * 10 + (*at - '0');
        }
        decimal->point += sign * exponent;
    }
    return has_digits && at == end;
}
