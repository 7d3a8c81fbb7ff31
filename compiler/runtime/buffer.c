/* Builds text piece by piece. */
#include "runtime.h"

__attribute__((noinline)) static void enlarge(Buffer *buffer, uint64_t needed) {
    Blob *larger = new_blob(needed + buffer->size / 2 + 64);
    if (buffer->size)
        memcpy(larger->bytes, buffer->blob->bytes, buffer->size);
    buffer->blob = larger;
}

/* Returns where the new bytes are to be written. */
char *buffer_extend(Buffer *buffer, uint64_t size) {
    uint64_t needed = buffer->size + size;
    if (!buffer->blob || needed > capacity_of(buffer->blob))
        enlarge(buffer, needed);
    char *end = buffer->blob->bytes + buffer->size;
    buffer->size = needed;
    return end;
}

void put_bytes(Buffer *buffer, const char *bytes, uint32_t size) {
    memcpy(buffer_extend(buffer, size), bytes, size);
}

void put_text(Buffer *buffer, const char *c_string) {
    put_bytes(buffer, c_string, strlen(c_string));
}

void put_char(Buffer *buffer, char c) {
    *buffer_extend(buffer, 1) = c;
}

void put_string(Buffer *buffer, const String *string) {
    put_bytes(buffer, string->bytes, string->size);
}

void put_code_point(Buffer *buffer, uint32_t code_point) {
    static const uint8_t lead[] = {0, 0xc0, 0xe0, 0xf0};
    int more = (code_point >= 0x80) + (code_point >= 0x800) + (code_point >= 0x10000);
    char *out = buffer_extend(buffer, 1 + more);
    for (int i = more; i > 0; i--) {
        out[i] = 0x80 | (code_point & 0x3f);
        code_point >>= 6;
    }
    out[0] = lead[more] | code_point;
}

void put_int(Buffer *buffer, int64_t number) {
    char digits[20];
    int start = sizeof digits;
    uint64_t magnitude = number < 0 ? -(uint64_t)number : (uint64_t)number;
    do {
        digits[--start] = '0' + magnitude % 10;
        magnitude /= 10;
    } while (magnitude);
    if (number < 0)
        digits[--start] = '-';
    put_bytes(buffer, digits + start, sizeof digits - start);
}

void put_hex(Buffer *buffer, uint32_t number, int digits) {
    for (int shift = 4 * (digits - 1); shift >= 0; shift -= 4)
        put_char(buffer, "0123456789abcdef"[number >> shift & 15]);
}

Value buffer_finish(Buffer *buffer, Kind kind) {
    if (buffer->size <= 128) /* a copy, so that the blob's slack can be freed */
        return new_string(kind, buffer->size ? buffer->blob->bytes : "", buffer->size);
    buffer->blob->used = buffer->size;
    String *string = allocate(kind, sizeof(String));
    string->size = buffer->size;
    string->bytes = buffer->blob->bytes;
    string->owner = &buffer->blob->object;
    string->length = LENGTH_UNKNOWN;
    return value_of(string);
}
