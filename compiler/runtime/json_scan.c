/* Validates a JSON text in one pass, and notes where each array and object lies.
 *
 * No value is built here. With those notes, json_read.c can step over a container at no cost,
 * and builds one only when the playbook looks inside it. There is no recursion, so any depth of
 * nesting can be passed on. The text is known to be UTF-8 already. */
#include "runtime.h"

#define NO_NODE UINT32_MAX

/* The host checks its CPU limit at the head of every loop, which costs as much as a short token
 * does. So wherever a token is usually short, the code first tries to take it without a loop. */

#ifdef __wasm_simd128__
#include <wasm_simd128.h>

/* Flipping one bit puts the quote right above the control characters, and saves a comparison. */
ALWAYS_INLINE v128_t special_lanes(const char *bytes) {
    v128_t chunk = wasm_v128_load(bytes);
    v128_t flipped = wasm_v128_xor(chunk, wasm_i8x16_splat('"' ^ ' '));
    return wasm_v128_or(wasm_u8x16_le(flipped, wasm_u8x16_splat(' ')),
                        wasm_i8x16_eq(chunk, wasm_i8x16_splat('\\')));
}

ALWAYS_INLINE bool has_special_in_64(const char *bytes) {
    v128_t first = wasm_v128_or(special_lanes(bytes), special_lanes(bytes + 16));
    v128_t second = wasm_v128_or(special_lanes(bytes + 32), special_lanes(bytes + 48));
    return wasm_v128_any_true(wasm_v128_or(first, second));
}

/* These two give a bit for each of 16 bytes. */
ALWAYS_INLINE uint32_t find_special(const char *bytes) {
    return wasm_i8x16_bitmask(special_lanes(bytes));
}

ALWAYS_INLINE uint32_t find_digits(const char *bytes) {
    v128_t values = wasm_i8x16_sub(wasm_v128_load(bytes), wasm_i8x16_splat('0'));
    return wasm_i8x16_bitmask(wasm_u8x16_lt(values, wasm_u8x16_splat(10)));
}
#else /* for the native build that is fuzzed, so that it reads the same bytes */
static uint32_t find_special(const char *bytes) {
    uint32_t found = 0;
    for (int i = 0; i < 16; i++)
        found |= (bytes[i] == '"' || bytes[i] == '\\' || (uint8_t)bytes[i] < ' ') << i;
    return found;
}

static bool has_special_in_64(const char *bytes) {
    return find_special(bytes) | find_special(bytes + 16) | find_special(bytes + 32) |
           find_special(bytes + 48);
}

static uint32_t find_digits(const char *bytes) {
    uint32_t found = 0;
    for (int i = 0; i < 16; i++)
        found |= (bytes[i] >= '0' && bytes[i] <= '9') << i;
    return found;
}
#endif

/* The offset of the first quote, backslash or control character, else `end`. */
ALWAYS_INLINE uint32_t plain_run(const char *bytes, uint32_t at, uint32_t end) {
    for (; at + 32 <= end; at += 32) {
        uint32_t found = find_special(bytes + at) | find_special(bytes + at + 16) << 16;
        if (found)
            return at + __builtin_ctz(found);
    }
    while (at < end && bytes[at] != '"' && bytes[at] != '\\' && (uint8_t)bytes[at] >= ' ')
        at++;
    return at;
}

uint32_t json_plain_run(const char *bytes, uint32_t at, uint32_t end) {
    return plain_run(bytes, at, end);
}

typedef struct {
    const char *bytes;
    uint32_t at, end;
    const char *fault;
    bool saw_escape;
} Scanner;

ALWAYS_INLINE bool fail(Scanner *scanner, const char *message) {
    scanner->fault = message;
    return false;
}

/* The next byte, or 0 at the end. */
ALWAYS_INLINE char peek(const Scanner *scanner) {
    return scanner->at < scanner->end ? scanner->bytes[scanner->at] : 0;
}

ALWAYS_INLINE char peek_past_space(Scanner *scanner) {
    if (scanner->at + 2 <= scanner->end) {
        const char *next = scanner->bytes + scanner->at;
        if (next[0] > ' ')
            return next[0];
        if (next[0] == ' ' && next[1] > ' ')
            return scanner->bytes[++scanner->at];
    }
    for (;; scanner->at++) {
        char c = peek(scanner);
        if ((uint8_t)c > ' ' || (c != ' ' && c != '\n' && c != '\r' && c != '\t'))
            return c;
    }
}

ALWAYS_INLINE bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

static bool are_hex_digits(const char *bytes) {
    for (int i = 0; i < 4; i++) {
        if (!is_digit(bytes[i]) && ((bytes[i] | 0x20) < 'a' || (bytes[i] | 0x20) > 'f'))
            return false;
    }
    return true;
}

ALWAYS_INLINE bool scan_string(Scanner *scanner) {
    uint32_t start = scanner->at++;
    if (scanner->at + 16 < scanner->end) {
        scanner->at += __builtin_ctz(find_special(scanner->bytes + scanner->at) | 1 << 16);
        if (__builtin_expect(scanner->bytes[scanner->at] == '"', true)) {
            scanner->at++;
            return true;
        }
    }
    for (;;) {
        while (scanner->at + 64 <= scanner->end && !has_special_in_64(scanner->bytes + scanner->at))
            scanner->at += 64;
        scanner->at = plain_run(scanner->bytes, scanner->at, scanner->end);
        char c = peek(scanner);
        if (c == '"') {
            scanner->at++;
            return true;
        }
        uint32_t left = scanner->end - scanner->at;
        if (left == 0 || (c == '\\' && left == 1)) {
            scanner->at = start;
            return fail(scanner, "Unterminated string starting at");
        }
        if (c != '\\')
            return fail(scanner, "Invalid control character at");
        scanner->saw_escape = true;
        char escaped = scanner->bytes[scanner->at + 1];
        if (escaped == 'u') {
            scanner->at++;
            if (left < 7 || !are_hex_digits(scanner->bytes + scanner->at + 1))
                return fail(scanner, "Invalid \\uXXXX escape");
            scanner->at += 5;
        } else if (escaped && strchr("\"\\/bfnrt", escaped)) {
            scanner->at += 2;
        } else {
            return fail(scanner, "Invalid \\escape");
        }
    }
}

ALWAYS_INLINE bool scan_digits(Scanner *scanner) {
    uint32_t start = scanner->at;
    if (start + 16 <= scanner->end)
        scanner->at += __builtin_ctz(~find_digits(scanner->bytes + start));
    if (scanner->at > start && scanner->at < start + 16)
        return true;
    while (is_digit(peek(scanner)))
        scanner->at++;
    return scanner->at > start;
}

/* Takes the longest number that is there; what follows it is the caller's to judge. */
ALWAYS_INLINE bool scan_number(Scanner *scanner) {
    uint32_t valid = scanner->at;
    if (peek(scanner) == '-')
        scanner->at++;
    if (peek(scanner) == '0') {
        scanner->at++;
    } else if (!scan_digits(scanner)) {
        scanner->at = valid;
        return false;
    }
    if (peek(scanner) == '.') {
        valid = scanner->at++;
        if (!scan_digits(scanner))
            scanner->at = valid;
    }
    if ((peek(scanner) | 0x20) == 'e') {
        valid = scanner->at++;
        if (peek(scanner) == '+' || peek(scanner) == '-')
            scanner->at++;
        if (!scan_digits(scanner))
            scanner->at = valid;
    }
    return true;
}

ALWAYS_INLINE bool scan_word(Scanner *scanner, const char *word) {
    uint32_t size = strlen(word);
    if (scanner->end - scanner->at < size || memcmp(scanner->bytes + scanner->at, word, size) != 0)
        return false;
    scanner->at += size;
    return true;
}

ALWAYS_INLINE bool scan_scalar(Scanner *scanner, char first, bool allow_non_finite) {
    if (first == '"')
        return scan_string(scanner);
    if (scan_number(scanner) || scan_word(scanner, "true") || scan_word(scanner, "false") ||
        scan_word(scanner, "null"))
        return true;
    if (allow_non_finite && (scan_word(scanner, "NaN") || scan_word(scanner, "Infinity") ||
                             scan_word(scanner, "-Infinity")))
        return true;
    return fail(scanner, "Expecting value");
}

/* Like a Buffer, but its address is never taken, so that it can stay in registers. */
typedef struct {
    Blob *blob;
    uint32_t size, capacity;
} Run;

__attribute__((noinline)) static Blob *enlarged(const Blob *blob, uint32_t size, uint32_t more) {
    Blob *larger = new_blob(2 * (uint64_t)size + more + 40);
    if (size)
        memcpy(larger->bytes, blob->bytes, size);
    return larger;
}

ALWAYS_INLINE void *extend(Run *run, uint32_t size) {
    if (__builtin_expect(run->size + size >= run->capacity, false)) {
        run->blob = enlarged(run->blob, run->size, size);
        run->capacity = capacity_of(run->blob);
    }
    run->size += size;
    return run->blob->bytes + run->size - size;
}

/* What the scan finds. An object's keys wait in `open_keys` until it closes, since those of the
 * objects inside it come between them. */
typedef struct {
    Run nodes, keys, open_keys;
} Notes;

ALWAYS_INLINE bool scan_key(Scanner *scanner, Notes *notes) {
    if (peek_past_space(scanner) != '"')
        return fail(scanner, "Expecting property name enclosed in double quotes");
    uint32_t start = scanner->at + 1;
    scanner->saw_escape = false;
    TRY(scan_string(scanner));
    *(uint32_t *)extend(&notes->open_keys, sizeof start) =
        start | scanner->saw_escape * ESCAPED_KEY;
    if (peek_past_space(scanner) != ':')
        return fail(scanner, "Expecting ':' delimiter");
    scanner->at++;
    return true;
}

ALWAYS_INLINE void file_keys(Notes *notes, Node *object) {
    uint32_t size = object->count * sizeof(uint32_t);
    object->keys = notes->keys.size / sizeof(uint32_t);
    uint32_t *filed = extend(&notes->keys, size);
    notes->open_keys.size -= size;
    for (uint32_t i = 0; i < object->count; i++)
        filed[i] = ((uint32_t *)(notes->open_keys.blob->bytes + notes->open_keys.size))[i];
}

ALWAYS_INLINE Node *node_at(const Notes *notes, uint32_t index) {
    return (Node *)notes->nodes.blob->bytes + index;
}

/* While a node is open, its `after` holds the index of the node around it. */
ALWAYS_INLINE bool scan_text(Scanner *scanner, Notes *notes, bool allow_non_finite) {
    uint32_t open = NO_NODE, node_count = 0;
    char closer = 0;
    for (;;) {
        if (closer == '}')
            TRY(scan_key(scanner, notes));
        if (open != NO_NODE)
            node_at(notes, open)->count++;
        char c = peek_past_space(scanner);
        if (c == '{' || c == '[') {
            *(Node *)extend(&notes->nodes, sizeof(Node)) =
                (Node){.start = scanner->at++, .after = open};
            open = node_count++;
            closer = c == '{' ? '}' : ']';
            if (peek_past_space(scanner) != closer)
                continue;
        } else {
            TRY(scan_scalar(scanner, c, allow_non_finite));
        }
        while (open != NO_NODE && peek_past_space(scanner) == closer) {
            Node *node = node_at(notes, open);
            if (closer == '}')
                file_keys(notes, node);
            open = node->after;
            node->end = scanner->at++;
            node->after = node_count;
            if (open != NO_NODE)
                closer = scanner->bytes[node_at(notes, open)->start] == '{' ? '}' : ']';
        }
        if (open == NO_NODE) {
            peek_past_space(scanner);
            return scanner->at == scanner->end || fail(scanner, "Extra data");
        }
        if (peek(scanner) != ',')
            return fail(scanner, "Expecting ',' delimiter");
        scanner->at++;
    }
}

JsonFault json_scan(Document *document) {
    Scanner scanner = {.bytes = document->text->bytes, .end = document->text->size};
    Notes notes = {0};
    scan_text(&scanner, &notes, !document->verbatim);
    document->nodes = notes.nodes.blob;
    document->keys = notes.keys.blob;
    return (JsonFault){scanner.fault, scanner.at};
}
