"""The blend: after training, add what friends like to each user's vector, as far as it validates.

Without a graph the same steps run on the rating party's own columns alone. So a graph that fails
its test on the validation part leaves exactly the model of ``model.kind=mf``.
"""
