//! A group's templates. Its record keeps only users' own, and the system's that were changed.

use ashlar_proto::asm;

use crate::FileType;

const FILE_TYPES: [FileType; 6] = [
    FileType::Control,
    FileType::Data,
    FileType::DoubleWrite,
    FileType::Other,
    FileType::Redo,
    FileType::Temp,
];

/// The name of the template that a file of this type gets unless it asks for another.
pub fn default_for(file_type: FileType) -> String {
    file_type.to_string().to_ascii_uppercase()
}

pub fn is_system(name: &str) -> bool {
    FILE_TYPES.iter().any(|&it| default_for(it) == name)
}

/// The system's templates, and then users' own in order of name.
pub fn all(group: &asm::Group) -> Vec<asm::Template> {
    let system = FILE_TYPES.into_iter().map(|file_type| {
        let (name, is_control) = (default_for(file_type), file_type == FileType::Control);
        let changed = group.templates.iter().find(|it| it.name == name);
        changed.cloned().unwrap_or(asm::Template {
            name,
            copies: if is_control && group.copies > 1 {
                3
            } else {
                group.copies
            },
            fine: is_control,
        })
    });
    let own = group.templates.iter().filter(|it| !is_system(&it.name));
    system.chain(own.cloned()).collect()
}
