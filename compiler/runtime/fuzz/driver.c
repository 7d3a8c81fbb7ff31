/* Runs the JSON reader and writers natively, for fuzz.py.
 *
 * This file stands in for the heap. Every object is a block of its own from malloc, of exactly the
 * size asked for, so that AddressSanitizer sees a read or write even one byte outside it.
 *
 * Each case on standard input is a u32 length and that many bytes. Two answers in the same form
 * follow on standard output: json.dumps(json.loads(case)), and the case as the host gets it back.
 */
#include "../runtime.h"

#include <stdio.h>
#include <stdlib.h>

Value json_loads(Value source);
Value json_dumps(Value value, Value indent, Value item_separator, Value key_separator,
                 Value sort_keys, Value ascii_only, Value allow_non_finite, Value fallback);
Value json_for_host(Value value);

static Object *allocated;

void *allocate_raw(Kind kind, uint64_t size) {
    Object *object = malloc(size);
    *object = (Object){.size = size, .kind = kind, .next = allocated};
    return allocated = object;
}

void *allocate(Kind kind, uint64_t size) {
    Object *object = allocate_raw(kind, size);
    memset(object + 1, 0, size - sizeof *object);
    return object;
}

Blob *new_blob(uint64_t capacity) {
    return allocate(KIND_BLOB, sizeof(Blob) + capacity);
}

void pause_collector(void) {
}

void resume_collector(void) {
}

_Noreturn void trap(TrapCause cause) {
    fprintf(stderr, "trap %d\n", cause);
    abort();
}

static void free_everything(void) {
    while (allocated) {
        Object *next = allocated->next;
        free(allocated);
        allocated = next;
    }
    forget_string_cursor();
}

/* Reads every container, so that the writer cannot just copy the text. On the way, what a glance
 * at an unread dict finds must be what is in the dict once it has been read. */
static void read_all(Value value, int depth) {
    if (depth > MAX_DEPTH || (!has_kind(value, KIND_DICT) && !has_kind(value, KIND_LIST)))
        return;
    if (has_kind(value, KIND_LIST)) {
        for (uint32_t i = 0; i < as_list(value)->length; i++)
            read_all(as_list(value)->items[i], depth + 1);
        return;
    }
    Unread unread = ((Dict *)address_of(value))->unread;
    Dict *dict = as_dict(value);
    for (uint32_t i = 0; i < dict->used; i++) {
        Entry entry = dict->entries[i];
        Value seen =
            glance_at_dict(address_of(unread_container(unread, true)), as_string(entry.key));
        if (seen && op_equal(seen, entry.value) != TRUE)
            abort();
        read_all(entry.value, depth + 1);
    }
}

static void answer(Value string) {
    if (!string)
        string = concatenate(as_string(text("!")), as_string(to_str(value_of(pending_exception))));
    fwrite(&as_string(string)->size, sizeof(uint32_t), 1, stdout);
    fwrite(as_string(string)->bytes, 1, as_string(string)->size, stdout);
}

static void run_case(Value bytes) {
    Value source = decode_leniently(bytes), value = json_loads(source);
    answer(value ? json_dumps(value, NONE, text(", "), text(": "), FALSE, TRUE, TRUE, NONE)
                 : RAISED);
    JsonFault fault;
    value = json_read_data(as_string(source), &fault);
    if (value)
        read_all(value, 0);
    answer(value ? json_for_host(value) : text("!"));
}

int main(void) {
    for (uint32_t size; fread(&size, sizeof size, 1, stdin) == 1; free_everything()) {
        char *bytes = new_blob(size)->bytes;
        if (fread(bytes, 1, size, stdin) != size)
            return 1;
        run_case(new_string(KIND_BYTES, bytes, size));
    }
    return 0;
}
