//! Images, their tags, and which nodes hold them.

use ignite_proto::api::ObjectKind;
use ignite_proto::store::{
    AddImages, HoldImage, Image, PruneImage, RemoveImage, Tag, record::Kind,
};

use super::Txn;
use crate::record::Key;
use crate::vm::spec_or_empty;
use crate::{NodeId, Reject};

impl Txn<'_> {
    pub(super) fn apply_add_images(&mut self, command: AddImages) -> Result<(), Reject> {
        for mut image in command.images {
            image.added_at = self.now;
            match self.image(&image.id).cloned() {
                Some(old) if old.boot == image.boot && old.oci == image.oci => {
                    image.holders.extend(old.holders);
                }
                // The same image packed another way. VMs rely on the exact bytes of its root disk.
                Some(old) if old.boot != image.boot && self.is_image_used(&old.id) => {
                    image = Image { discarded: image.discarded, ..old };
                }
                _ => {}
            }
            image.holders.retain(|id| self.node(*id).is_some_and(|node| !node.leaving));
            image.holders.sort_unstable();
            image.holders.dedup();
            self.put(Kind::Image(image));
        }
        for tag in command.tags {
            if self.image(&tag.image_id).is_some() {
                self.put(Kind::Tag(tag));
            }
        }
        Ok(())
    }

    pub(super) fn apply_tag_image(&mut self, tag: Tag) -> Result<(), Reject> {
        self.existing_image(&tag.image_id)?;
        self.put(Kind::Tag(tag));
        Ok(())
    }

    pub(super) fn apply_remove_image(&mut self, command: RemoveImage) -> Result<(), Reject> {
        let image = self.existing_image(&command.image_id)?;
        let tags: Vec<String> = self.tags_of(&image.id).cloned().collect();
        // A reference by digest does not keep an image that has lost its last real tag.
        let names: Vec<&String> = tags.iter().filter(|tag| !tag.contains('@')).collect();
        let shown = if command.tag.is_empty() { &image.id } else { &command.tag };
        if !command.tag.is_empty() {
            if !tags.contains(&command.tag) {
                return Err(Reject::no_such(ObjectKind::Image, &command.tag));
            }
            if names.iter().any(|name| **name != command.tag) {
                self.delete(Key::Tag(&command.tag));
                return Ok(());
            }
        } else if names.len() > 1 && !command.force {
            return Err(Reject::Conflict(format!(
                "{shown} has {} tags; remove them by name, or use --force",
                names.len()
            )));
        }
        if !command.force
            && let Some(user) = self.user_of(&image.id)
        {
            return Err(Reject::Conflict(format!(
                "{shown} is in use by {user}; remove that first, or use --force"
            )));
        }
        tags.iter().for_each(|tag| self.delete(Key::Tag(tag)));
        self.put(Kind::Image(Image { discarded: true, ..image.clone() }));
        self.delete_image_if_unused(&image.id);
        Ok(())
    }

    pub(super) fn prune_image(&mut self, PruneImage { image_id, even_if_tagged }: PruneImage) {
        if !self.is_image_used(&image_id) && (even_if_tagged || !self.is_image_tagged(&image_id)) {
            // It fails only if the image has gone already.
            let _ =
                self.apply_remove_image(RemoveImage { image_id, tag: String::new(), force: true });
        }
    }

    pub(super) fn apply_hold_image(&mut self, command: HoldImage) -> Result<(), Reject> {
        if !self.existing_node(command.node_id)?.leaving {
            self.set_holder(&command.image_id, command.node_id, command.held);
        }
        Ok(())
    }

    pub(super) fn set_holder(&mut self, image_id: &str, node: NodeId, held: bool) {
        let Some(mut image) = self.image(image_id).cloned() else { return };
        match image.holders.binary_search(&node) {
            Err(place) if held => image.holders.insert(place, node),
            Ok(place) if !held => drop(image.holders.remove(place)),
            _ => return,
        }
        self.put(Kind::Image(image));
    }

    pub(super) fn delete_image_if_unused(&mut self, id: &str) {
        if !self.is_image_used(id) {
            self.delete(Key::Image(id));
        }
    }

    fn existing_image(&self, id: &str) -> Result<Image, Reject> {
        let image = self.image(id).filter(|image| !image.discarded);
        image.cloned().ok_or_else(|| Reject::no_such(ObjectKind::Image, id))
    }

    fn user_of(&self, id: &str) -> Option<String> {
        let service = self.services().find(|s| spec_or_empty(s.spec.as_ref()).image_id == id);
        service.map(|service| format!("the service {}", service.name)).or_else(|| {
            let view = self.vms().find(|view| !view.is_removed() && view.spec().image_id == id)?;
            Some(format!("the VM {}", view.vm.name))
        })
    }
}
