/* Numbers to and from text. Short decimals, the common case, avoid decimal.c's long arithmetic. */
#include "runtime.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

#define EXACT_POWERS_OF_TEN 22 /* in a double */

static double to_double(const Decimal *decimal) {
    int exponent = decimal->point - decimal->count;
    if (decimal->count > DBL_DIG || decimal->is_cut || abs(exponent) > EXACT_POWERS_OF_TEN)
        return decimal_to_double(decimal);
    double digits = 0, scale = 1;
    for (int i = 0; i < decimal->count; i++)
        digits = digits * 10 + decimal->digits[i];
    for (int i = 0; i < abs(exponent); i++)
        scale *= 10;
    return exponent < 0 ? digits / scale : digits * scale; /* exact operands, so one rounding */
}

/* Of a valid JSON number. */
double parse_double(const char *bytes, uint32_t size) {
    Decimal decimal;
    bool negative = bytes[0] == '-';
    decimal_read(&decimal, bytes + negative, bytes + size);
    return negative ? -to_double(&decimal) : to_double(&decimal);
}

/* The fewest digits that read back as this positive number. */
static void find_shortest(Decimal *shortest, double number) {
    double scale = 1;
    for (int places = 0; places <= EXACT_POWERS_OF_TEN && number * scale < 1e15; places++) {
        double digits = rint(number * scale);
        if (digits / scale == number) {
            decimal_from_integer(shortest, digits);
            shortest->point -= places;
            return;
        }
        scale *= 10;
    }
    Decimal exact;
    decimal_from_double(&exact, number);
    for (int count = number < DBL_MIN ? 1 : DBL_DIG;; count++) {
        *shortest = exact;
        decimal_round(shortest, count);
        if (count == DBL_DECIMAL_DIG || to_double(shortest) == number)
            return;
        /* Just above a power of two, more numbers read back than just below it. */
        *shortest = exact;
        decimal_round_up(shortest, count);
        if (frexp(number, &(int){0}) == 0.5 && to_double(shortest) == number)
            return;
    }
}

/* The digits at these places after the first one; those outside the number are zeros. */
static void put_digits(Buffer *buffer, const Decimal *decimal, int start, int end) {
    for (int i = start; i < end; i++)
        put_char(buffer, '0' + (i >= 0 && i < decimal->count ? decimal->digits[i] : 0));
}

static void put_fixed(Buffer *buffer, const Decimal *decimal, int places, bool always_point) {
    int point = decimal->count ? decimal->point : 1;
    put_digits(buffer, decimal, point > 0 ? 0 : -1, point > 0 ? point : 0);
    if (places > 0 || always_point)
        put_char(buffer, '.');
    put_digits(buffer, decimal, point, point + places);
}

static void put_scientific(Buffer *buffer, const Decimal *decimal, int places, bool always_point) {
    int exponent = decimal->count ? decimal->point - 1 : 0;
    put_digits(buffer, decimal, 0, 1);
    if (places > 0 || always_point)
        put_char(buffer, '.');
    put_digits(buffer, decimal, 1, 1 + places);
    put_text(buffer, exponent < 0 ? "e-" : "e+");
    if (abs(exponent) < 10)
        put_char(buffer, '0');
    put_int(buffer, abs(exponent));
}

/* As Python's repr. */
void put_float(Buffer *buffer, double number) {
    if (signbit(number) && !isnan(number))
        put_char(buffer, '-');
    if (number == 0 || !isfinite(number)) {
        put_text(buffer, number == 0 ? "0.0" : isnan(number) ? "nan" : "inf");
        return;
    }
    Decimal decimal;
    find_shortest(&decimal, fabs(number));
    int places = decimal.count - decimal.point;
    if (decimal.point > 16 || decimal.point < -3)
        put_scientific(buffer, &decimal, decimal.count - 1, false);
    else
        put_fixed(buffer, &decimal, places > 0 ? places : 1, true);
}

/* A magnitude in printf's style "e", "f" or "g". `alternate` is its # flag. */
NATIVE Value float_format(Value number, Value precision, Value style, Value alternate) {
    double real = float_of(number);
    if (!isfinite(real))
        return to_str(number);
    if (int_of(precision) > 1000000)
        return raise_limit("ValueError", "precision too big");
    int places = int_of(precision), kind = as_string(style)->bytes[0];
    bool keeps_zeros = truthy(alternate);
    Decimal decimal;
    decimal_from_double(&decimal, real);
    if (kind == 'g') {
        int significant = places ? places : 1;
        decimal_round(&decimal, significant);
        int point = decimal.count ? decimal.point : 1;
        kind = point > significant || point < -3 ? 'e' : 'f';
        places = (keeps_zeros ? significant : decimal.count) - (kind == 'e' ? 1 : point);
    } else {
        decimal_round(&decimal, places + (kind == 'e' ? 1 : decimal.point));
    }
    Buffer written = {0};
    if (kind == 'e')
        put_scientific(&written, &decimal, places, keeps_zeros);
    else
        put_fixed(&written, &decimal, places, keeps_zeros);
    return buffer_finish(&written, KIND_STRING);
}

/* round(number, places) for a float: exact, with a half going to the even neighbour. */
NATIVE Value float_round(Value number, Value digits) {
    int64_t places;
    TRY(expect_int(digits, &places));
    double real = float_of(number);
    if (!isfinite(real) || places > DECIMAL_DIGITS)
        return make_float(real);
    if (places == 0)
        return make_float(rint(real));
    Decimal decimal;
    decimal_from_double(&decimal, real);
    decimal_round(&decimal, places < -DECIMAL_DIGITS ? -1 : decimal.point + places);
    double rounded = to_double(&decimal);
    if (isinf(rounded))
        return raise_error("OverflowError", "rounded value too large to represent");
    return make_float(copysign(rounded, real));
}

/* What int() and float() read: no outer space, lower case, ASCII digits, and no underscores,
 * each of which must have stood between two digits. Empty if the text cannot be a number. */
static Buffer normalise(const String *string, bool letters_are_digits) {
    Buffer result = {0};
    bool after_digit = false, after_underscore = false, ended = false;
    for (uint32_t at = 0; at < string->size;) {
        uint32_t c = next_character(string, &at);
        bool is_separator = c >= 0x1c && c <= 0x1f; /* a space to str.isspace, but not here */
        if (classes_in(string, c) & IS_SPACE && !is_separator) {
            ended = result.size > 0;
            continue;
        }
        if (decimal_digit_of(c) >= 0)
            c = '0' + decimal_digit_of(c);
        if (c >= 'A' && c <= 'Z')
            c += 'a' - 'A';
        bool is_digit = (c >= '0' && c <= '9') || (letters_are_digits && c >= 'a' && c <= 'z');
        if (ended || c == 0 || c >= 0x80 || (after_underscore && !is_digit) ||
            (c == '_' && !after_digit))
            return (Buffer){0};
        if (c != '_')
            put_char(&result, c);
        after_digit = is_digit;
        after_underscore = c == '_';
    }
    return after_underscore ? (Buffer){0} : result;
}

NATIVE Value parse_float(Value string) {
    Buffer plain = normalise(as_string(string), false);
    put_char(&plain, 0);
    const char *at = plain.blob->bytes, *end = at + plain.size - 1;
    double sign = *at == '-' ? -1 : 1;
    at += *at == '-' || *at == '+';
    Decimal decimal;
    if (decimal_read(&decimal, at, end))
        return make_float(sign * to_double(&decimal));
    if (strcmp(at, "inf") == 0 || strcmp(at, "infinity") == 0)
        return make_float(sign * INFINITY);
    if (strcmp(at, "nan") == 0)
        return make_float(NAN);
    return raise_error("ValueError", "could not convert string to float: %r", string);
}

static int base_of_prefix(const char *at, const char *end) {
    if (end - at < 2 || at[0] != '0')
        return 0;
    return at[1] == 'x' ? 16 : at[1] == 'o' ? 8 : at[1] == 'b' ? 2 : 0;
}

NATIVE Value parse_int(Value string, Value radix) {
    int64_t given;
    TRY(expect_int(radix, &given));
    if (given != 0 && (given < 2 || given > 36))
        return raise_error("ValueError", "int() base must be >= 2 and <= 36, or 0");
    Buffer plain = normalise(as_string(string), true);
    const char *at = plain.size ? plain.blob->bytes : "", *end = at + plain.size;
    bool negative = *at == '-';
    if (negative || *at == '+')
        at++;
    int prefixed = base_of_prefix(at, end);
    int base = given ? given : prefixed ? prefixed : 10;
    if (prefixed == base)
        at += 2;
    bool valid = at < end, overflow = false;
    bool must_be_zero = valid && !given && !prefixed && *at == '0';
    int64_t number = 0; /* gathered as a negative, which reaches one further */
    for (; valid && at < end; at++) {
        int digit = *at >= 'a' ? *at - 'a' + 10 : *at <= '9' ? *at - '0' : -1;
        valid = digit >= 0 && digit < base && !(must_be_zero && digit);
        overflow |= __builtin_mul_overflow(number, base, &number);
        overflow |= __builtin_sub_overflow(number, digit, &number);
    }
    if (!valid)
        return raise_error("ValueError", "invalid literal for int() with base %d: %r", (int)given,
                           string);
    if (overflow || (!negative && number == INT64_MIN))
        return raise_overflow();
    return make_int(negative ? number : -number);
}
