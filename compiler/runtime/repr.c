/* str() and repr(). */
#include "runtime.h"

static void put_escape(Buffer *buffer, uint32_t code_point) {
    const char *named = code_point == '\n'   ? "\\n"
                        : code_point == '\r' ? "\\r"
                        : code_point == '\t' ? "\\t"
                                             : NULL;
    if (named) {
        put_text(buffer, named);
        return;
    }
    int digits = code_point < 0x100 ? 2 : code_point < 0x10000 ? 4 : 8;
    put_text(buffer, digits == 2 ? "\\x" : digits == 4 ? "\\u" : "\\U");
    put_hex(buffer, code_point, digits);
}

static void put_quoted(Buffer *buffer, const String *string) {
    bool has_single = memchr(string->bytes, '\'', string->size);
    char quote = has_single && !memchr(string->bytes, '"', string->size) ? '"' : '\'';
    if (string->object.kind == KIND_BYTES)
        put_char(buffer, 'b');
    put_char(buffer, quote);
    for (uint32_t at = 0; at < string->size;) {
        uint32_t code_point = next_character(string, &at);
        if (code_point == '\\' || code_point == (uint32_t)quote)
            put_char(buffer, '\\');
        if (classes_in(string, code_point) & IS_PRINTABLE)
            put_code_point(buffer, code_point);
        else
            put_escape(buffer, code_point);
    }
    put_char(buffer, quote);
}

/* The containers being written, so that one which holds itself shows as `[...]`. */
typedef struct Trail {
    Value container;
    const struct Trail *outer;
    int depth;
} Trail;

static bool put_nested(Buffer *buffer, Value value, const Trail *outer);

static bool put_members(Buffer *buffer, Value container, const char *brackets, const Trail *outer) {
    Trail trail = {container, outer, outer ? outer->depth + 1 : 0};
    if (trail.depth > MAX_DEPTH)
        return raise_too_deep();
    put_char(buffer, brackets[0]);
    while (outer && outer->container != container)
        outer = outer->outer;
    if (outer)
        put_text(buffer, "...");
    Value iterator = iterate(container), member;
    for (int i = 0; !outer && (member = iterator_next(iterator)) != STOP; i++) {
        if (i > 0)
            put_text(buffer, ", ");
        TRY(member && put_nested(buffer, member, &trail));
        if (has_kind(container, KIND_DICT)) {
            put_text(buffer, ": ");
            Value value = get_item(container, member);
            TRY(value && put_nested(buffer, value, &trail));
        }
    }
    put_text(buffer, brackets + 1);
    return true;
}

static void put_range(Buffer *buffer, const Range *range) {
    put_text(buffer, "range(");
    put_int(buffer, range->start);
    put_text(buffer, ", ");
    put_int(buffer, range->stop);
    if (range->step != 1) {
        put_text(buffer, ", ");
        put_int(buffer, range->step);
    }
    put_char(buffer, ')');
}

static bool put_special(Buffer *buffer, Value value, const char *method) {
    Value written = call_special(value, method, UNBOUND);
    TRY(written);
    put_string(buffer, as_string(written));
    return true;
}

static bool put_nested(Buffer *buffer, Value value, const Trail *outer) {
    switch (kind_of(value)) {
    case KIND_NONE:
        put_text(buffer, "None");
        return true;
    case KIND_UNDEFINED:
        put_text(buffer, "Undefined");
        return true;
    case KIND_BOOL:
        put_text(buffer, value == TRUE ? "True" : "False");
        return true;
    case KIND_INT:
        put_int(buffer, int_of(value));
        return true;
    case KIND_HUGE_INT:
        put_string(buffer, ((NumberText *)address_of(value))->text);
        return true;
    case KIND_FLOAT:
        put_float(buffer, float_of(value));
        return true;
    case KIND_STRING:
    case KIND_BYTES:
        put_quoted(buffer, as_string(value));
        return true;
    case KIND_LIST:
        return put_members(buffer, value, "[]", outer);
    case KIND_TUPLE:
        return put_members(buffer, value, as_list(value)->length == 1 ? "(,)" : "()", outer);
    case KIND_DICT:
        return put_members(buffer, value, "{}", outer);
    case KIND_SET:
        if (truthy(value))
            return put_members(buffer, value, "{}", outer);
        put_text(buffer, "set()");
        return true;
    case KIND_VIEW:
        put_text(buffer, type_name(value));
        put_char(buffer, '(');
        return put_members(buffer, value, "[])", outer);
    case KIND_EXCEPTION:
        put_text(buffer, type_name(value));
        return put_members(buffer, ((Exception *)address_of(value))->arguments, "()", outer);
    case KIND_RANGE:
        put_range(buffer, address_of(value));
        return true;
    case KIND_CLASS:
        put_text(buffer, "<class '");
        put_string(buffer, ((Class *)address_of(value))->name);
        put_text(buffer, "'>");
        return true;
    default:
        if (has_special(value, "__repr__"))
            return put_special(buffer, value, "__repr__");
        put_char(buffer, '<');
        put_text(buffer, type_name(value));
        put_text(buffer, " object>");
        return true;
    }
}

bool put_repr(Buffer *buffer, Value value) {
    return put_nested(buffer, value, NULL);
}

static bool put_message(Buffer *buffer, const Exception *exception) {
    List *given = as_list(exception->arguments);
    if (given->length != 1)
        return given->length == 0 || put_repr(buffer, exception->arguments);
    if (string_is(as_string(exception->name), "KeyError") && !exception->is_tool_error)
        return put_repr(buffer, given->items[0]);
    return put_str(buffer, given->items[0]);
}

bool put_str(Buffer *buffer, Value value) {
    if (is_string(value)) {
        put_string(buffer, as_string(value));
        return true;
    }
    if (has_kind(value, KIND_EXCEPTION))
        return put_message(buffer, address_of(value));
    if (has_special(value, "__str__"))
        return put_special(buffer, value, "__str__");
    return value == UNDEFINED || put_repr(buffer, value);
}

NATIVE Value to_str(Value value) {
    if (is_string(value))
        return value;
    Buffer buffer = {0};
    TRY(put_str(&buffer, value));
    return buffer_finish(&buffer, KIND_STRING);
}

NATIVE Value to_repr(Value value) {
    Buffer buffer = {0};
    TRY(put_repr(&buffer, value));
    return buffer_finish(&buffer, KIND_STRING);
}

/* The str() of each argument, joined: an f-string, or a template with text in it. */
NATIVE Value text_of(Value count) {
    /* A __str__ is compiled code, which would overwrite `arguments`. */
    List *parts = as_list(sequence_from(KIND_TUPLE, arguments, small_int_of(count)));
    Buffer buffer = {0};
    for (uint32_t i = 0; i < parts->length; i++)
        TRY(put_str(&buffer, parts->items[i]));
    return buffer_finish(&buffer, KIND_STRING);
}
