/* Classes, attributes, and the instances of the library's classes, such as datetime. */
#include "runtime.h"

#define USUAL_ATTRIBUTES 8

#define IS_A(name, kind)                                                                           \
    NATIVE Value is_a_##name(Value value) {                                                        \
        return make_bool(kind_of(value) == kind);                                                  \
    }

IS_A(str, KIND_STRING)
IS_A(bytes, KIND_BYTES)
IS_A(list, KIND_LIST)
IS_A(tuple, KIND_TUPLE)
IS_A(dict, KIND_DICT)
IS_A(set, KIND_SET)
IS_A(range, KIND_RANGE)
IS_A(float, KIND_FLOAT)
IS_A(bool, KIND_BOOL)

NATIVE Value is_a_int(Value value) {
    return make_bool(is_integer(value) || has_kind(value, KIND_HUGE_INT));
}

NATIVE Value is_a_number(Value value) {
    return make_bool(is_number(value));
}

NATIVE Value is_callable(Value value) {
    return make_bool(has_kind(value, KIND_FUNCTION) || has_kind(value, KIND_CLASS));
}

NATIVE Value name_of_type(Value value) {
    const char *name = type_name(value);
    return new_string(KIND_STRING, name, strlen(name));
}

NATIVE Value type_of(Value value) {
    if (has_kind(value, KIND_INSTANCE))
        return value_of(((Instance *)address_of(value))->class);
    Value name = name_of_type(value);
    Class *class = allocate(KIND_CLASS, sizeof(Class));
    class->name = as_string(name);
    class->covers = as_list(pair(name, string_is(class->name, "int") ? text("bool") : name));
    class->is_exception = has_kind(value, KIND_EXCEPTION);
    return value_of(class);
}

static Value belongs_to(const char *name, Value classes, bool exactly) {
    if (has_kind(classes, KIND_TUPLE)) {
        Value verdict = FALSE;
        for (uint32_t i = 0; verdict == FALSE && i < as_list(classes)->length; i++)
            verdict = belongs_to(name, as_list(classes)->items[i], exactly);
        return verdict;
    }
    if (!has_kind(classes, KIND_CLASS))
        return raise_error("TypeError",
                           "isinstance() arg 2 must be a type, a tuple of types, or a union");
    Class *class = address_of(classes);
    if (exactly || string_is(class->name, "object"))
        return make_bool(!exactly || string_is(class->name, name));
    for (uint32_t i = 0; i < class->covers->length; i++) {
        if (string_is(as_string(class->covers->items[i]), name))
            return TRUE;
    }
    return FALSE;
}

NATIVE Value is_instance(Value value, Value classes) {
    return belongs_to(type_name(value), classes, false);
}

NATIVE Value exception_matches(Value exception, Value classes) {
    return belongs_to(type_name(exception), classes,
                      ((Exception *)address_of(exception))->is_limit);
}

static Value find_member(const List *members, const String *name) {
    for (uint32_t i = 0; i < members->length; i += 2) {
        if (strings_equal(as_string(members->items[i]), name))
            return members->items[i + 1];
    }
    return UNBOUND;
}

static Value find_special(Value value, const char *name) {
    return find_member(((Instance *)address_of(value))->class->methods, as_string(text(name)));
}

bool has_special(Value value, const char *name) {
    return has_kind(value, KIND_INSTANCE) && find_special(value, name) != UNBOUND;
}

Value call_special(Value self, const char *name, Value argument) {
    return call_back(find_special(self, name), (Value[]){self, argument}, argument ? 2 : 1);
}

Value instantiate(Class *class, const Value *values, uint32_t count, const List *keywords) {
    if (class->factory)
        return invoke(value_of(class->factory), values, count, keywords);
    if (class->is_exception && !keywords)
        return exception_new(value_of(class->name), sequence_from(KIND_TUPLE, values, count));
    if (!class->initialise)
        return raise_limit("TypeError", "making a '%v' this way is not supported",
                           value_of(class->name));
    Instance *instance = allocate(KIND_INSTANCE, sizeof(Instance));
    instance->class = class;
    instance->attributes = new_dict(KIND_DICT, USUAL_ATTRIBUTES);
    /* The instance stays alive as `self` in the frame of __init__. */
    TRY(invoke(bind_method(value_of(class->initialise), value_of(instance)), values, count,
               keywords));
    return value_of(instance);
}

static Value instance_attribute(Value self, Value name) {
    Instance *instance = address_of(self);
    Entry *entry;
    TRY(dict_find(as_dict(instance->attributes), name, &entry));
    if (entry)
        return entry->value;
    Value method = find_member(instance->class->methods, as_string(name));
    if (method)
        return bind_method(method, self);
    Value getter = find_member(instance->class->properties, as_string(name));
    return getter ? call_back(getter, &self, 1) : UNDEFINED;
}

/* Methods of the built-in types are not found here: the compiler links those by name. */
NATIVE Value attribute_or_undefined(Value value, Value name) {
    String *wanted = as_string(name);
    if (string_is(wanted, "__class__"))
        return type_of(value);
    if (has_kind(value, KIND_INSTANCE))
        return instance_attribute(value, name);
    if (has_kind(value, KIND_EXCEPTION) && string_is(wanted, "args"))
        return ((Exception *)address_of(value))->arguments;
    if (has_kind(value, KIND_CLASS) && string_is(wanted, "__name__"))
        return value_of(((Class *)address_of(value))->name);
    if (has_kind(value, KIND_FUNCTION) && string_is(wanted, "__name__"))
        return value_of(((Function *)address_of(value))->name);
    return UNDEFINED;
}

/* The library names its fields with constants, which are stored once, so identity finds them. */
ALWAYS_INLINE Entry *field_of(Value instance, Value name) {
    Dict *attributes = address_of(((Instance *)address_of(instance))->attributes);
    for (uint32_t i = 0; i < attributes->used; i++) {
        if (attributes->entries[i].key == name)
            return &attributes->entries[i];
    }
    return NULL;
}

NATIVE Value get_attribute(Value value, Value name) {
    Entry *known = has_kind(value, KIND_INSTANCE) ? field_of(value, name) : NULL;
    if (known)
        return known->value;
    Value found = attribute_or_undefined(value, name);
    if (found != UNDEFINED)
        return found;
    if (value == UNDEFINED)
        return raise_undefined();
    return raise_error("AttributeError", "'%t' object has no attribute '%v'", value, name);
}

/* For the library's own fields: `name` is a constant. */
NATIVE Value set_attribute(Value self, Value name, Value value) {
    if (!has_kind(self, KIND_INSTANCE))
        return raise_error("AttributeError", "'%t' object has no attribute '%v'", self, name);
    Entry *known = field_of(self, name);
    if (!known)
        return dict_add(address_of(((Instance *)address_of(self))->attributes), name, value);
    known->value = value;
    return NONE;
}

NATIVE Value attributes_of(Value self) {
    return ((Instance *)address_of(self))->attributes;
}
