/* Numbers to and from text. The C library rounds correctly but slowly, so the common short
 * decimals take a path of their own. */
#include "runtime.h"

#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

double parse_double(const char *bytes, uint32_t size) {
    Buffer terminated = {0};
    put_bytes(&terminated, bytes, size);
    put_char(&terminated, 0);
    return strtod(terminated.blob->bytes, NULL);
}

/* digits * 10^exponent */
typedef struct {
    int64_t digits;
    int exponent;
} Decimal;

static double value_of_decimal(Decimal decimal) {
    char written[40];
    snprintf(written, sizeof written, "%llde%d", (long long)decimal.digits, decimal.exponent);
    return strtod(written, NULL);
}

static Decimal round_to_digits(double number, int count) {
    char written[40];
    snprintf(written, sizeof written, "%.*e", count - 1, number);
    Decimal decimal = {0};
    char *at = written;
    for (; *at != 'e'; at++) {
        if (*at != '.')
            decimal.digits = decimal.digits * 10 + (*at - '0');
    }
    decimal.exponent = atoi(at + 1) - (count - 1);
    return decimal;
}

/* The fewest digits that read back as this positive number. */
static Decimal shortest_decimal(double number) {
    /* Up to 15 digits always survive a double, and the division here is exactly rounded. */
    double scale = 1;
    for (int places = 0; places <= 22 && number * scale < 1e15; places++, scale *= 10) {
        double digits = rint(number * scale);
        if (digits / scale == number)
            return (Decimal){digits, -places};
    }
    for (int count = number < DBL_MIN ? 1 : 15; count < 17; count++) {
        Decimal decimal = round_to_digits(number, count);
        if (value_of_decimal(decimal) == number)
            return decimal;
        decimal.digits++; /* above a power of two, the interval that reads back is twice as wide */
        if (value_of_decimal(decimal) == number)
            return decimal;
    }
    return round_to_digits(number, 17);
}

static void put_zeros(Buffer *buffer, int count) {
    memset(buffer_extend(buffer, count), '0', count);
}

/* As Python's repr. */
void put_float(Buffer *buffer, double number) {
    if (signbit(number) && !isnan(number))
        put_char(buffer, '-');
    if (number == 0 || !isfinite(number)) {
        put_text(buffer, number == 0 ? "0.0" : isnan(number) ? "nan" : "inf");
        return;
    }
    Decimal decimal = shortest_decimal(fabs(number));
    for (; decimal.digits % 10 == 0; decimal.digits /= 10)
        decimal.exponent++;
    Buffer written = {0};
    put_int(&written, decimal.digits);
    const char *digits = written.blob->bytes;
    int count = written.size, point = count + decimal.exponent;
    if (point > 16 || point < -3) {
        put_char(buffer, digits[0]);
        if (count > 1)
            put_char(buffer, '.');
        put_bytes(buffer, digits + 1, count - 1);
        put_text(buffer, point > 0 ? "e+" : "e-");
        put_zeros(buffer, abs(point - 1) < 10);
        put_int(buffer, abs(point - 1));
    } else if (point <= 0) {
        put_text(buffer, "0.");
        put_zeros(buffer, -point);
        put_bytes(buffer, digits, count);
    } else if (point >= count) {
        put_bytes(buffer, digits, count);
        put_zeros(buffer, point - count);
        put_text(buffer, ".0");
    } else {
        put_bytes(buffer, digits, point);
        put_char(buffer, '.');
        put_bytes(buffer, digits + point, count - point);
    }
}

/* `conversion` is "e", "f" or "g", perhaps after "#", as in printf. */
NATIVE Value float_format(Value number, Value precision, Value conversion) {
    int64_t places = int_of(precision);
    if (places > 10000)
        return raise_limit("ValueError", "precision too big");
    String *wanted = as_string(conversion);
    char format[] = "%#.*f";
    format[1] = wanted->size == 2 ? '#' : '-'; /* with no width, '-' changes nothing */
    format[4] = wanted->bytes[wanted->size - 1];
    uint32_t room = places + DBL_MAX_10_EXP + 16;
    Blob *written = new_blob(room);
    int size = snprintf(written->bytes, room, format, (int)places, float_of(number));
    return new_string(KIND_STRING, written->bytes, size);
}

/* round(number, places) for a float: exact, with ties to even. */
NATIVE Value float_round(Value number, Value digits) {
    int64_t places;
    TRY(expect_int(digits, &places));
    double real = float_of(number);
    if (!isfinite(real) || places > 330)
        return make_float(real);
    if (places == 0)
        return make_float(rint(real));
    if (places > 0) {
        String *written = as_string(float_format(number, make_int(places), text("f")));
        return make_float(parse_double(written->bytes, written->size));
    }
    if (places < -DBL_MAX_10_EXP)
        return make_float(copysign(0, real));
    /* With every digit of the whole part kept, cutting digits off rounds only once. */
    int whole_digits =
        as_string(float_format(make_float(floor(fabs(real))), make_int(0), text("f")))->size;
    int kept = whole_digits + places;
    double unit = value_of_decimal((Decimal){1, -places});
    double rounded = fabs(real) > unit / 2 ? unit : 0;
    if (kept > 0)
        rounded = kept > 17 ? fabs(real) : value_of_decimal(round_to_digits(fabs(real), kept));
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
    if (plain.size > 0) {
        put_char(&plain, 0);
        char *start = plain.blob->bytes, *end;
        double number = strtod(start, &end);
        if (*end == 0 && !strchr(start, 'x') && !strchr(start, '(')) /* C's forms, not Python's */
            return make_float(number);
    }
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
