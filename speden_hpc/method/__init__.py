"""The steps that put the search and the refinement together.

`first_map` takes the search's average, or a user's model, as the start. `macrocycles` alternates it with the
fits of each shot. `second_search` looks for a floor and a blur, and searches again if it finds them.
`model_frame` rotates a user's models onto the search's map.
"""
